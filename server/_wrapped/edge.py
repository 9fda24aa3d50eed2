"""The edge of a wrapped app: it takes in samples, and has the user's function train on them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict

from ...common._cost.cell import Cell
from ...common._cost.terms import Terms
from ...common._parts import call, wrong
from ...common._protocol.wrapped import Form
from .._edge.intake import Intake
from ..policies import History, Policy
from ..policies._base import proportional
from ..policies.fedavg import FedAvg
from .prices import Counted
from .replies import numbers_in

Train = Callable[[ArrayRecord, Any], ArrayRecord]  # the second argument is a torch data set

_FIRST_SHARE = 0.5  # of the edge's change, after the opening
_NO_NODE = 0


class EdgeFirst(Policy):
    """Devices send all that their caps allow, once, and train on all their samples throughout."""

    reuses_samples: ClassVar[bool] = True

    opening_passes: int
    fade: float

    def terms(self, cell: Cell, history: History) -> Terms:
        unsent = np.maximum(cell.max_offload - cell.held, 0)
        upload_share = FedAvg().terms(cell, history).upload_share
        return Terms(proportional(unsent * cell.sample_airtime_s), upload_share, delta=1.0)


class UsersEdge:
    def __init__(self, train: Train, intake: Intake, port: int, authority: str) -> None:
        self.intake = intake
        self.port = port
        self.authority = authority
        self.latest: Counted | None = None  # the work of its last call
        self._train = train
        self._memory: dict[str, Any] = {}
        self._turns = 0  # after an aggregation

    def samples(self, form: Form, counts: Mapping[str, int] | None = None) -> Any:
        """A data set of all that it holds, or else of the first so many of each device."""
        from ...common._protocol.samples import Unpacked

        held = self.intake.by_device()
        if counts is not None:
            held = {key: held[key][:count] for key, count in counts.items() if count}
        parts = [part.view(np.uint8) for part in held.values()]
        return Unpacked(np.concatenate([np.empty(0, np.uint8), *parts]).view(form.record), form)

    def trained(self, arrays: ArrayRecord, samples: Any) -> ArrayRecord:
        from ...common._learning.handler_work import HandlerWork

        # The number of samples is known before the call, so work that would change is counted.
        key = str(len(samples))
        self._memory = {key: self._memory[key]} if key in self._memory else {}
        work = HandlerWork(self._memory, key, trains=True)
        with work.watching():
            trained = call(self._train, ArrayRecord(dict(arrays)), samples)
        self.latest = Counted(work.count(len(samples)), len(samples))
        shapes = {name: array.shape for name, array in arrays.items()}
        if (
            not isinstance(trained, ArrayRecord)
            or {k: a.shape for k, a in trained.items()} != shapes
        ):
            raise wrong(self._train, "it must return an ArrayRecord like the one that it is given")
        if not all(np.isfinite(array.numpy()).all() for array in trained.values()):
            raise wrong(self._train, "its model has NaN or infinite values; lower its rate")
        return trained

    def go_last(
        self, arrays: ArrayRecord, samples: Any, policy: EdgeFirst
    ) -> tuple[ArrayRecord, int, float]:
        """Gives the new model, the calls that it took, and the share of their change in it."""
        self._turns += 1
        if self._turns == 1:
            for _ in range(policy.opening_passes):
                arrays = self.trained(arrays, samples)
            return arrays, policy.opening_passes, 1.0
        share = _FIRST_SHARE * policy.fade ** (self._turns - 2)
        trained = self.trained(arrays, samples)
        moved = {name: _towards(array, trained[name], share) for name, array in arrays.items()}
        return ArrayRecord(moved), 1, share


def _towards(start: Array, end: Array, share: float) -> Array:
    """Whole numbers, such as BatchNorm's count of batches, stay as they are."""
    values = start.numpy()
    if values.dtype.kind != "f":
        return start
    return Array(np.asarray(values + share * (end.numpy() - values), values.dtype))


def as_reply(
    arrays: ArrayRecord, samples: int, others: Sequence[Message], weight_key: str
) -> Message:
    """The edge's model as one more reply, which makes FedAvg the paper's equation 9.

    Its other metrics are the mean of the devices', so that they do not move the aggregated ones.
    """
    first, content = others[0].content, RecordDict()
    metrics = [numbers_in(reply.content.metric_records.values()) for reply in others]
    weights = [max(own.get(weight_key, 1), 1e-9) for own in metrics]
    for name, record in first.items():
        if isinstance(record, ArrayRecord) and record.keys() == arrays.keys():
            content[name] = ArrayRecord({key: arrays[key] for key in record})
        elif isinstance(record, MetricRecord):
            means = {
                key: float(np.average([own[key] for own in metrics], weights=weights))
                for key in record
                if all(key in own for own in metrics)
            }
            content[name] = MetricRecord({**record, **means, weight_key: samples})
        else:
            content[name] = record
    return Message(content, reply_to=Message(RecordDict(), _NO_NODE, "train"))
