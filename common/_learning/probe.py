"""Trying a model on made-up samples, to learn which input it takes and what training changes."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._data.dataset import Dataset
from .._data.describe import file_axes
from .._data.spec import Spec
from .._errors import InputError
from .._settings.schema import ModelConfig
from .feed import class_scores, shaped
from .models import build_model
from .seeding import seeded
from .weights import as_bytes


@dataclass(frozen=True)
class Traits:
    draws_at_random: bool  # as dropout does
    changing: set[str]  # the entries of its state_dict that training can change
    is_reusable: bool  # training changes nothing else in it, so one copy can serve many devices
    changes_input: bool  # in place


def fitted_spec(model: ModelConfig, spec: Spec, data: Dataset) -> Spec:
    """The spec with the first form of input that the user's model accepts."""
    if not model.target:
        return spec
    errors = []
    for form in _forms(spec, data):
        try:
            build_and_probe(model, form, seed=0)
            return form
        except InputError as error:
            errors.append(error)
    others = dict.fromkeys(map(str, errors[1:3])).keys() - {str(errors[0])}
    raise InputError(". Likewise, ".join([str(errors[0]), *sorted(others)]))


def _forms(spec: Spec, data: Dataset) -> Iterator[Spec]:
    """As an image with channels; as in the file; with steps and channels swapped; flat."""
    own = file_axes(data)
    orders = [own, own[::-1]] if len(own) == 2 else [own]
    shapes = [
        spec.changed(
            input_axes=[*(axis for axis in range(len(spec.shape)) if axis not in order), *order],
            input_shape=[spec.shape[axis] for axis in order],
        )
        for order in orders
        if order != list(range(len(spec.shape)))
    ]
    yield spec
    yield from shapes
    if data.x.dtype.kind in "iu" or (data.columns and _is_whole(spec, data)):
        dtype = "uint8" if spec.dtype == "uint8" else "int32"
        for form in [*shapes[:1], spec]:
            yield form.changed(dtype=dtype, mean=[0], scale=[1], shift=[], takes_integers=True)
    if len(spec.shape) > 1:
        yield spec.changed(input_shape=[math.prod(spec.shape)])


def _is_whole(spec: Spec, table: Dataset) -> bool:
    cells = table.take(slice(table.block_rows))[0]
    return not spec.categories and bool((cells == cells.round()).all())


def build_and_probe(config: ModelConfig, spec: Spec, seed: int) -> tuple[nn.Module, Traits]:
    shape = spec.shape if spec.input_shape is None else spec.input_shape
    with seeded(seed):
        model = build_model(config, shape, len(spec.classes))
        return model, _probe(model, spec)


def example_batch(spec: Spec, samples: int = 2) -> Tensor:
    """Floats include negative ones, which a model that casts them to token ids must reject."""
    x = torch.linspace(-2, 3, samples * math.prod(spec.shape)).reshape(samples, *spec.shape)
    return shaped((x > 0).long() if spec.takes_integers else x, spec)


@torch.no_grad()
def _probe(model: nn.Module, spec: Spec) -> Traits:
    x, given, classes = example_batch(spec), example_batch(spec), len(spec.classes)
    try:
        scores = class_scores(model.eval()(given), classes)  # it gives lazy layers weights too
        before, trained = torch.get_rng_state(), copy.deepcopy(model).train()
        hidden = _hidden_state(trained)
        for _ in range(2):
            trained(x.clone())
    except Exception as error:  # a user's module can fail in any way
        cause = " ".join(str(error).split())[:300]
        kind = "integers" if spec.takes_integers else "samples"
        raise InputError(
            f"the model cannot take {kind} of the shape {tuple(x.shape[1:])}: {cause}"
        ) from None
    if scores.shape != (2, classes):
        raise InputError(
            f"the model gives {tuple(scores.shape[1:])} for a sample of the shape "
            f"{tuple(x.shape[1:])}, but the data has {classes} classes"
        )
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise InputError("the model has no weights to train")
    after = trained.state_dict()
    changing = {
        name
        for name, tensor in model.state_dict(keep_vars=True).items()
        if tensor.requires_grad or as_bytes(tensor) != as_bytes(after[name])
    }
    draws = not torch.equal(before, torch.get_rng_state())
    return Traits(draws, changing, hidden == _hidden_state(trained), not torch.equal(x, given))


def _hidden_state(model: nn.Module) -> list[object]:
    """What loading weights would not reset: plain attributes, and buffers that are not saved."""

    def seen(value: object) -> object:
        if isinstance(value, Tensor):
            return as_bytes(value)
        if isinstance(value, list | dict | set):
            return len(value)
        return value if isinstance(value, int | float | str | None) else id(value)

    state: list[object] = [id(buffer) for buffer in model.buffers()]
    for module in model.modules():
        state += [(name, seen(value)) for name, value in vars(module).items()]
        state += [seen(module._buffers[name]) for name in module._non_persistent_buffers_set]
    return state
