"""A run's model: its layers and frozen weights, and how its weights are stored."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from .._array import Array
from .._data.spec import Spec
from .._errors import InputError
from .._parts import imported
from .._settings.fields import MAX_MODEL_BYTES
from .._settings.learning import BUILT_IN_LOSSES, ModelConfig
from .feed import Feed
from .models import check_size
from .probe import Blueprint, example_batch
from .stored import state_dict_bytes, under_names
from .tasks.loss import task_of
from .tasks.output import main_tensor
from .weights import Packing, WorkingCopy, assign, batch_norms, head_of, tensors_of

# With BatchNorm, a ResNet's gradient on two small images is thousands of times that on 32.
_LEAST_NORMED_BATCH = 8


def torch_device(name: str, setting: str) -> str:
    try:
        torch.zeros(1, device=name).item()
    except Exception:  # torch has a different error for each kind of missing device
        raise InputError(f"{setting}={name}: torch has no such device here; use cpu") from None
    return name


class PackedModel:
    """`weights` is always the vector of what training can change. See `Packing`.

    Threads can share one.
    """

    def __init__(
        self,
        config: ModelConfig,
        spec: Spec,
        loss: str,
        seed: int,
        device: str = "cpu",
        most_bytes: int = MAX_MODEL_BYTES,
    ) -> None:
        if loss not in BUILT_IN_LOSSES and isinstance(imported("train.loss", loss), type):
            raise InputError(f"train.loss={loss}: must be a function, and not a class")
        self.spec = spec
        self.seed = seed
        self.device = device
        self.feed = Feed(spec, device)
        self.keeps_copies = True  # false saves a model's memory, and costs the time to build one
        self.is_built_in = not config.target
        self.blueprint = Blueprint(config, spec, task_of(spec, loss), seed, most_bytes)
        self._template = self.blueprint.template
        check_size(sum(tensor.numel() for tensor in tensors_of(self._template).values()))
        self.traits = self.blueprint.traits()
        self.training_task = task_of(spec, loss, self.traits.trains_on_probabilities)
        self.testing_task = task_of(spec, loss, self.traits.tests_on_probabilities)
        self.has_batch_norm = bool(batch_norms(self._template))
        self.packing = Packing(self._template, self.traits.changing)
        self._read_template()

    @property
    def initial_weights(self) -> Array:
        """A new copy each time, since a device has no use for one."""
        return WorkingCopy(self._template, self.packing).read()

    def least_batch(self, batch_size: int) -> int:
        return min(_LEAST_NORMED_BATCH if self.has_batch_norm else 2, batch_size)

    def made_up_batch(self, samples: int) -> tuple[Tensor, Tensor]:
        labels = np.zeros(samples, self.feed.label_type)
        return example_batch(self.spec, samples), torch.from_numpy(labels)

    @contextmanager
    def working_copy(self, weights: Array, *, is_shared: bool = True) -> Iterator[WorkingCopy]:
        """A copy of the model with these weights. Copies are used again, as making one is slow."""
        torch.get_num_threads()  # until it is asked, a new thread's matrix products use every core
        is_shared = is_shared and self.traits.is_reusable
        try:
            own = (self._spare if is_shared else []).pop()
        except IndexError:
            model = self.blueprint.copy().to(self.device)
            own = WorkingCopy(model, self.packing, keeps_tensors=is_shared and self.is_built_in)
        own.write(weights)
        yield own
        if is_shared and self.keeps_copies:
            self._spare.append(own)

    def save(self, weights: Array) -> bytes:
        """The content of model.pt: the whole `state_dict`."""
        return state_dict_bytes(self.module(weights))

    def module(self, weights: Array) -> nn.Module:
        own = WorkingCopy(self.blueprint.copy(), self.packing)
        own.write(weights)
        return own.model

    def without_head(self, weights: Array) -> Array | None:
        """The weights with which it always answers 0. None if no such ones are found."""
        head = head_of(self._template)
        is_head = np.repeat([name in head for name in self.packing.shapes], self.packing.sizes)
        zeroed = np.where(is_head, np.float32(0), weights)
        with self.working_copy(zeroed) as own, torch.no_grad():
            own.set_mode("eval")
            is_silent = not main_tensor(own.model(example_batch(self.spec).to(self.device))).any()
        return zeroed if head and is_silent else None

    def start_from(self, state: Mapping[str, Tensor]) -> tuple[list[str], list[str]]:
        """Take the tensors that fit by name and shape. Gives their names, and the other names."""
        own = tensors_of(self._template)
        fitting = {n: t for n, t in under_names(state, own).items() if t.shape == own[n].shape}
        assign(self._template, fitting)
        self._read_template()
        return list(fitting), [name for name in own if name not in fitting]

    def frozen_bytes(self) -> bytes:
        return self.packing.frozen_bytes(self._template)

    def load_frozen(self, content: bytes) -> None:
        self.packing.load_frozen(self._template, content)
        self._read_template()

    def _read_template(self) -> None:
        self.frozen_digest = hashlib.sha256(self.frozen_bytes()).hexdigest()
        self._spare: list[WorkingCopy] = []
