"""Trying a model on made-up samples, to learn which input it takes and what training changes."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor, nn

from .._data.source_facts import About
from .._data.spec import CLIP, Spec
from .._data.spec_from_data import file_axes
from .._errors import InputError
from .._settings.fields import MAX_MODEL_BYTES
from .._settings.learning import ModelConfig
from .feed import shaped
from .models import build_model
from .seeding import seeded
from .size_guard import guarded
from .tasks.loss import Task, task_of
from .tasks.output import main_tensor
from .weights import are_same, as_bytes, assign, head_of, tensors_of

_SHAKES = 16


@dataclass(frozen=True)
class Traits:
    draws_at_random: bool  # as dropout does
    changing: set[str]  # the entries of its state_dict that training can change
    is_reusable: bool  # training changes nothing else in it, so one copy can serve many devices
    changes_input: bool  # in place
    trains_on_probabilities: bool  # it ends in a softmax or a sigmoid while it trains
    tests_on_probabilities: bool  # and while it is tested


class Blueprint:
    """A model with its first weights, and the way to make further ones like it.

    Each is built anew, since `copy.deepcopy` drops the hooks on weights, and leaves a replaced
    `forward` calling the original.
    """

    def __init__(
        self,
        config: ModelConfig,
        spec: Spec,
        task: Task,
        seed: int,
        most_bytes: int = MAX_MODEL_BYTES,
    ) -> None:
        self._config = config
        self._spec = spec
        self._task = task
        self._seed = seed
        with guarded(most_bytes) if config.args else nullcontext() as guard:
            self.template = self._built()
        self.built_bytes = guard.bytes if guard else MAX_MODEL_BYTES
        self.is_rebuilt = not config.target or self._can_be_rebuilt()

    def copy(self) -> nn.Module:
        return self._rebuilt() if self.is_rebuilt else copy.deepcopy(self.template)

    def traits(self) -> Traits:
        x, given = example_batch(self._spec), example_batch(self._spec)
        model = self.copy()
        with _trying(self._spec), seeded(self._seed):
            with torch.no_grad():
                model.eval()(given)
            generator_before, hidden_before = torch.get_rng_state(), _hidden_state(model.train())
            learns = [_finds_gradient(model, x.clone()) for _ in range(2)]
            draws_at_random = not torch.equal(generator_before, torch.get_rng_state())
            is_reusable = hidden_before == _hidden_state(model)
            changing = _changing(self.template, model)
            is_own = bool(self._config.target)
            in_tests = is_own and _gives_probabilities(model.eval(), self._spec)
            in_training = is_own and _gives_probabilities(model.train(), self._spec)
        if not any(weights.requires_grad for weights in model.parameters()):
            raise _CannotLearnError("the model has no weights to train")
        if not any(learns):
            raise _CannotLearnError(
                "no weight of the model gets a gradient from its output, so it cannot learn. "
                "Look in its forward for .detach(), .data, .numpy(), argmax or torch.no_grad()"
            )
        changes_input = not torch.equal(x, given)
        return Traits(draws_at_random, changing, is_reusable, changes_input, in_training, in_tests)

    def written_by_passes(self) -> list[str]:
        """The names of the tensors and attributes that its own code changes as samples pass.

        The template has met `example_batch`, and a limit on weights binds only when they are
        large. So this takes other batches, and shakes the weights.
        """
        model, written = self.copy(), set()
        with seeded(self._seed):
            for shake, is_training in product((1, 1000), (True, False)):
                for weights in model.train(is_training).parameters():
                    if weights.is_floating_point():
                        weights.data = weights.data + shake * torch.randn_like(weights)
                tensors = _saved_state(model)
                _pass_random_batch(model, self._spec, spread=1)
                hidden = _hidden_state(model)  # only now, as some of it may follow the weights
                _pass_random_batch(model, self._spec, spread=CLIP)
                before, after = tensors | hidden, _saved_state(model) | _hidden_state(model)
                written |= {name for name in after if before.get(name) != after[name]}
        return sorted(written)

    def _built(self) -> nn.Module:
        spec = self._spec
        shape = spec.shape if spec.input_shape is None else spec.input_shape
        with seeded(self._seed):
            model = build_model(self._config, shape, self._task.outputs)
            with _trying(spec), torch.no_grad():  # this gives lazy layers their weights too
                misfit = self._task.misfit(model.eval()(example_batch(spec)), samples=2)
        if misfit:
            raise InputError(f"with samples of the shape {tuple(shape)}, the model {misfit}")
        if spec.change:  # so that it starts as a repeat of the last value
            for name in head_of(model):
                nn.init.zeros_(model.get_parameter(name))
        return model

    def _rebuilt(self) -> nn.Module:
        model = self._built()
        own, wanted = tensors_of(model), tensors_of(self.template)
        assign(model, {n: t for n, t in wanted.items() if not are_same(t, own[n])})
        return model

    def _can_be_rebuilt(self) -> bool:
        """A user's function may hand out the same layers again, or draw constants with no seed."""
        other = self._rebuilt()
        if set(map(id, tensors_of(other).values())) & set(map(id, self.template.parameters())):
            return False
        outputs = []
        for model in (self.template, other):
            with seeded(0), torch.no_grad():
                outputs.append(as_bytes(main_tensor(model(example_batch(self._spec)))))
        return outputs[0] == outputs[1]


class _CannotLearnError(InputError):
    """The model takes the input, so another form of it would not help."""


def fitted_spec(model: ModelConfig, spec: Spec, about: About, is_whole: bool) -> Spec:
    """The spec with the first form of input that the user's model accepts."""
    if not model.target:
        return spec
    errors = []
    for form in _forms(spec, about, is_whole):
        try:
            Blueprint(model, form, task_of(spec), seed=0).traits()
            return form
        except _CannotLearnError:
            raise
        except InputError as error:
            errors.append(error)
    others = dict.fromkeys(map(str, errors[1:3])).keys() - {str(errors[0])}
    raise InputError(". Likewise, ".join([str(errors[0]), *sorted(others)]))


def _forms(spec: Spec, about: About, is_whole: bool) -> Iterator[Spec]:
    """With channels; as in the file; with steps and channels swapped; flat; as a volume."""
    own = [1, 0] if spec.window else file_axes(len(spec.shape), about)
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
    if is_whole:
        dtype = "uint8" if spec.dtype == "uint8" else "int32"
        for form in [*shapes[:1], spec]:
            yield form.changed(
                dtype=dtype, mean=[0], scale=[1], shift=[], limits={}, takes_integers=True
            )
    if len(spec.shape) > 1:
        yield spec.changed(input_shape=[math.prod(spec.shape)])
    if len(spec.shape) == 3:
        yield spec.changed(input_shape=[1, *spec.shape])


def example_batch(spec: Spec, samples: int = 2) -> Tensor:
    """Floats include negative ones, which a model that casts them to token ids must reject."""
    x = torch.linspace(-2, 3, samples * math.prod(spec.shape)).reshape(samples, *spec.shape)
    return shaped((x > 0).long() if spec.takes_integers else x, spec)


@contextmanager
def _trying(spec: Spec) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a user's module can fail in any way
        cause = " ".join(str(error).split())[:300]
        kind = "integers" if spec.takes_integers else "samples"
        shape = tuple(example_batch(spec).shape[1:])
        raise InputError(f"the model cannot take {kind} of the shape {shape}: {cause}") from None


@torch.enable_grad()
def _finds_gradient(model: nn.Module, x: Tensor) -> bool:
    output = main_tensor(model(x))
    if output.requires_grad:
        output.sum().backward()
    found = any(weights.grad is not None for weights in model.parameters())
    model.zero_grad()
    return found


def _pass_random_batch(model: nn.Module, spec: Spec, spread: float) -> None:
    x = (spread * torch.randn(2, *spec.shape)).clamp(-CLIP, CLIP)
    with suppress(Exception):  # a model may refuse what shaken weights give
        _finds_gradient(model, shaped((x > 0).long() if spec.takes_integers else x, spec))


def _changing(before: nn.Module, trained: nn.Module) -> set[str]:
    after = tensors_of(trained)
    return {
        name
        for name, tensor in tensors_of(before).items()
        if tensor.requires_grad or not are_same(tensor, after[name])
    }


@torch.no_grad()
def _gives_probabilities(model: nn.Module, spec: Spec) -> bool:
    """Whether its outputs stay from 0 to 1, however its weights are shaken."""
    first = [(w, w.clone()) for w in model.parameters() if w.is_floating_point()]
    is_outside = has_fraction = False
    with suppress(Exception):  # a model may refuse what weights this wild give
        for shake in range(_SHAKES):
            for weights, values in first:
                weights.copy_(torch.randn_like(values).mul_(shake**2).div_(_SHAKES).add_(values))
            output = main_tensor(model(example_batch(spec)))
            has_fraction |= bool(((output > 0) & (output < 1)).any())
            is_outside = bool(((output < 0) | (output > 1)).any())
            if is_outside:
                break
    for weights, values in first:
        weights.copy_(values)
    return has_fraction and not is_outside


def _saved_state(model: nn.Module) -> dict[str, object]:
    return {name: as_bytes(tensor) for name, tensor in tensors_of(model).items()}


def _hidden_state(model: nn.Module) -> dict[str, object]:
    """What loading weights would not reset: plain attributes, and buffers that are not saved."""

    def seen(value: object) -> object:
        if isinstance(value, Tensor):
            return as_bytes(value)
        if isinstance(value, list | dict | set):
            return len(value)
        return value if isinstance(value, int | float | str | None) else id(value)

    saved = tensors_of(model)
    unsaved = {name: seen(buffer) for name, buffer in model.named_buffers() if name not in saved}
    return unsaved | {
        f"{path}.{name}".lstrip("."): seen(value)
        for path, module in model.named_modules()
        for name, value in vars(module).items()
    }
