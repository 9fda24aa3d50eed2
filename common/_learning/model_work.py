"""A training step's work: by kind, and as its arithmetic over that of the logistic model."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from .._data.spec import Spec
from .._errors import InputError
from .._settings.fields import StepWork
from .probe import example_batch
from .seeding import seeded
from .sgd import Step, stepper
from .tasks.loss import Loss
from .tasks.output import main_tensor
from .training import Learner
from .weights import WorkingCopy
from .work import counting

Batch = tuple[Tensor, Tensor]  # inputs and labels

_FEW, _MORE = 2, 4  # samples


def step_work(learner: Learner, loss: Loss | None = None, setting: str = "step_work") -> StepWork:
    """The work of one step of `fit`, on a batch of `train.batch_size`.

    It turns torch's fused attention off meanwhile, so no other thread may be training.
    """
    model, size = learner.model, learner.settings.batch_size
    own = WorkingCopy(model.blueprint.copy(), model.packing)
    own.set_mode("frozen statistics" if size == 1 else "train")
    loss = loss or Loss(model.training_task, allows_closed_form=True)
    try:
        return count_step(stepper(own.model, learner.settings, loss), model.made_up_batch, size)
    except Exception as error:  # a user's module can fail in any way
        raise InputError(
            f"the model's work cannot be counted ({error}); state it as cost.{setting}"
        ) from None


def count_step(step: Step, batch_of: Callable[[int], Batch], batch_size: int) -> StepWork:
    """The work of `step` on that many samples. `batch_of` makes a batch of a given size.

    Work grows in a line with the samples, so two small batches tell that of a large one.
    """
    _count(step, batch_of(min(batch_size, _FEW)))  # the first step also sets things up
    if batch_size <= _MORE:
        work = _count(step, batch_of(batch_size))
        return StepWork(**{kind: work[kind] for kind in StepWork.model_fields})
    few = _count(step, batch_of(_FEW))
    more = _count(step, batch_of(_MORE))
    reach = (batch_size - _MORE) / (_MORE - _FEW)
    return StepWork(
        **{
            kind: more[kind] + round(reach * max(more[kind] - few[kind], 0))
            for kind in StepWork.model_fields
        }
    )


def _count(step: Step, batch: Batch) -> Counter[str]:
    x, y = batch
    # A fused attention kernel would hide its products.
    with seeded(0), sdpa_kernel(SDPBackend.MATH), counting() as work:
        step(x, y, 0.0)
    work["values"] += x.numel()  # feeding writes the batch
    return work


def relative_work(model: nn.Module, spec: Spec, outputs: int) -> float:
    """It trains `model`. Frozen layers below all trainable ones have no backward pass."""
    from torch.utils.flop_counter import FlopCounterMode

    counter = FlopCounterMode(display=False, custom_mapping=_formulas())
    # The counter passes over fused recurrent and attention kernels, so they are turned off.
    unfused = torch.backends.mkldnn.flags(enabled=False, allow_tf32=None)
    try:
        with seeded(0), unfused, sdpa_kernel(SDPBackend.MATH), counter:
            main_tensor(model.train()(example_batch(spec, _FEW))).sum().backward()
    except Exception as error:  # a user's module can fail in any way
        raise InputError(
            f"the model's work cannot be counted ({error}); state it as cost.model_work"
        ) from None
    # A layer that only works entry by entry is not counted, but must still touch its weights.
    least = 4 * sum(p.numel() for p in model.parameters() if p.requires_grad and p.ndim < 2)
    logistic = 4 * math.prod(spec.shape) * outputs  # a multiply and an add, forward and backward
    return max(counter.get_total_flops() / _FEW, least) / logistic


def _formulas() -> dict[Any, Any]:
    """For operators that the counter lacks or gets wrong. Each is given its arguments' shapes."""

    def lookup(table: torch.Size, ids: torch.Size, *_: Any, **__: Any) -> int:
        return 2 * math.prod(ids) * table[-1]

    def lookup_backward(gradient: torch.Size, ids: torch.Size, *_: Any, **__: Any) -> int:
        return 2 * math.prod(ids) * gradient[-1]

    def convolution_backward(*arguments: Any, **_: Any) -> int:
        """The counter's own formula forgets about groups."""
        output, x, weight, transposed, wanted = (arguments[i] for i in (0, 1, 2, 7, 10))
        places = x[0] * math.prod((x if transposed else output)[2:])
        return 2 * places * math.prod(weight) * sum(wanted[:2])

    aten = torch.ops.aten
    return {
        aten.embedding: lookup,
        aten._embedding_bag: lookup,
        aten._embedding_bag_forward_only: lookup,
        aten.embedding_dense_backward: lookup_backward,
        aten._embedding_bag_backward: lookup_backward,
        aten.convolution_backward: convolution_backward,
    }
