"""The run's model on a device: it builds the layers itself, and gets weights from the server."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..common._array import Array
from ..common._errors import InputError
from ..common._files import cache_home, write_atomically
from ..common._learning.answers import answers_of, difference
from ..common._learning.compression import Codec, is_sound
from ..common._learning.downloads import ChangeCodec
from ..common._learning.evaluation import Evaluator
from ..common._learning.model_work import step_work
from ..common._learning.packed_model import PackedModel
from ..common._learning.privacy.private_learner import PrivateLearner
from ..common._learning.rule import built_rule
from ..common._learning.rule_messages import RuleMessages
from ..common._learning.seeding import use_one_thread
from ..common._learning.training import Learner
from ..common._machines.processor import work_ratio
from ..common._protocol.messages import (
    CHANGES,
    WEIGHTS,
    BadMessageError,
    Instruction,
    Job,
    as_bytes,
)
from ..common._settings.fields import MAX_MODEL_BYTES
from ..common._settings.learning import ModelConfig, TrainConfig
from ..common._settings.privacy import PrivacyConfig
from ._declining import DeclinedError, Reason, declining
from ._memory import Memory

_KEPT_FILES = 4  # of frozen weights


class NeedsFrozenError(InputError):
    """The device's own model has other frozen weights than the server's."""


class DeviceModel:
    """With all that trains, tests and encodes it. Emulated devices in one process share one."""

    def __init__(
        self,
        job: Job,
        config: ModelConfig,
        train: TrainConfig,
        local: dict[str, Any],
        privacy: PrivacyConfig | None,
        torch_device: str = "cpu",
    ) -> None:
        """`privacy` is None unless the server or the owner wants noise."""
        self.job = job
        self.config = config
        self.privacy = privacy
        use_one_thread()
        is_unnamed = config.name == "custom" and not config.target
        servers_bytes = job.own_parts.built_bytes if job.own_parts else MAX_MODEL_BYTES
        most_bytes = min(2 * servers_bytes + 2**24, MAX_MODEL_BYTES)  # its code may be other
        with declining(Reason.UNNAMED_PART if is_unnamed else Reason.OTHER_MODEL):
            self.packed = PackedModel(
                config, job.spec, train.loss, job.seed, torch_device, most_bytes
            )
            self.learner = Learner(self.packed, train)
        self._require_servers_layers()
        self.private_learner = PrivateLearner(self.learner)
        self.evaluator = Evaluator(self.packed, train.batch_size)

        packing, bits = self.packed.packing, job.compression.download_bits
        self.codec = Codec(job.compression, packing.sizes, packing.is_trainable)
        self._changes = ChangeCodec(bits, packing.sizes, packing.is_trainable) if bits else None
        self.rule = built_rule(local, train)
        self.rule_messages = RuleMessages(self.rule, packing.trainable, job.compression)

        self.work_factor = 1.0  # of its steps, over plain ones
        if privacy and job.workload.devices_train:
            with declining(Reason.NOT_PRIVATE):
                self.private_learner.check_model()
            self.work_factor = job.privacy_work or work_ratio(
                self.private_learner.step_work(), step_work(self.learner)
            )

    def whole_weights(self, given: Mapping[str, bytes]) -> Array:
        content, size = given.get(WEIGHTS, b""), 4 * self.job.weights
        if len(content) != size:
            raise BadMessageError(
                f"the server's model has the wrong size: {len(content):,} bytes, and not {size:,}"
            )
        return _checked(np.frombuffer(content, "<f4"))

    def weights_to_train(
        self, instruction: Instruction, given: Mapping[str, bytes], memory: Memory
    ) -> Array:
        """They come whole, or as the changes that it lacks. For those it remembers the last."""
        codec, last = self._changes, instruction.last_change
        if codec and CHANGES in given:
            if last and memory.record.get("last_change") != last:
                raise BadMessageError("the server sends changes of a model that this device lacks")
            known = np.frombuffer(memory.record["known"], "<f4") if last else codec.zeros  # type: ignore[arg-type]
            missed = range(last + 1, instruction.latest_change + 1)
            try:
                weights = _checked(codec.decode(given[CHANGES], known, missed))
            except ValueError as error:
                raise BadMessageError(f"the server's model has the wrong size: {error}") from None
        else:
            weights = self.whole_weights(given)
        if codec:
            memory.record["known"] = as_bytes(weights)
            memory.record["last_change"] = instruction.latest_change
        return weights

    def match_frozen(self) -> None:
        """Take the server's frozen weights, if they differ and `keep_frozen` has had them."""
        digest = self.job.frozen
        if self.packed.frozen_digest == digest:
            return
        with suppress(FileNotFoundError):
            content = _frozen_path(digest).read_bytes()
            if hashlib.sha256(content).hexdigest() == digest:
                if len(content) != len(self.packed.frozen_bytes()):
                    raise InputError("the device's model freezes other layers than the server's")
                return self.packed.load_frozen(content)
        raise NeedsFrozenError("it lacks the server's frozen weights")

    def require_servers_answers(self) -> None:
        """Call it once the frozen weights are the server's."""
        theirs = self.job.own_parts.answers if self.job.own_parts else []
        if theirs and (part := difference(answers_of(self.packed), theirs)):
            name = self.config.target if part == "model" else self.learner.settings.loss
            raise DeclinedError(
                Reason.OTHER_CODE,
                f"the device's {part} ({name or self.config.name}) answers otherwise than the "
                "server's, with the same weights and samples; give both the same code",
            )

    def _require_servers_layers(self) -> None:
        job, config, weights = self.job, self.config, self.packed.packing.size
        if (self.packed.packing.layout, weights) != (job.layout, job.weights):
            raise DeclinedError(
                Reason.OTHER_MODEL,
                f"the device's model ({config.target or config.name}, {weights:,} weights to "
                f"train) does not have the layers of the server's ({job.weights:,}); "
                "give both the same model settings",
            )


def keep_frozen(content: bytes) -> None:
    """On disk, because Ray's and a stock SuperNode's processes keep nothing between messages."""
    path = _frozen_path(hashlib.sha256(content).hexdigest())
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)
    except OSError as error:
        raise InputError(f"cannot keep the model's frozen weights: {error}") from None
    with suppress(OSError):  # another process may be tidying up too
        newest = sorted(path.parent.glob("[0-9a-f]" * 64), key=lambda file: -file.stat().st_mtime)
        for old in newest[_KEPT_FILES:]:
            old.unlink()


def _frozen_path(digest: str) -> Path:
    return cache_home() / "frozen" / digest


def _checked(weights: Array) -> Array:
    if not is_sound(weights):
        raise BadMessageError("the server's model has NaN or infinite weights")
    return weights
