"""A user's model must train in mecfl as it does in a plain loop. Two steps both ways show that."""

import torch
from torch import Tensor, nn

from .._errors import InputError
from .._text.names import some
from .feed import shaped
from .packed_model import PackedModel
from .seeding import seeded
from .tasks.output import main_tensor
from .weights import WorkingCopy, tensors_of

_SAMPLES, _RATE = 4, 0.01
MIXES_SAMPLES = (
    "the model's answer to a sample depends on the other samples of its batch, so its scores "
    "depend on their order. Look in its forward for a layer without batch_first=True, or for a "
    "mean, a softmax or a reshape along the first axis"
)


def require_plain_training(model: PackedModel) -> None:
    """Refuse a model that loses something on the way through the vector that travels."""
    names = [name for name, one in tensors_of(model.blueprint.template).items() if one.is_complex()]
    if lost := [name for name in names if name in model.packing.shapes]:
        raise InputError(
            f"the model's {some(lost)} is complex, but mecfl averages real numbers. Keep it as "
            "real pairs, and call torch.view_as_complex in its forward"
        )
    if (plain := _trained(model, model.blueprint.copy())) is None:
        return
    own = _trained(model, model.module(model.initial_weights))
    try:
        arrived = model.module(WorkingCopy(plain if own is None else own, model.packing).read())
    except ValueError as error:
        raise InputError(f"mecfl cannot average this model: {error}") from None
    theirs = tensors_of(arrived)
    if lost := [n for n, one in tensors_of(plain).items() if not _are_close(one, theirs.get(n))]:
        raise InputError(
            f"after two steps of training, the model's {some(lost)} would be otherwise in mecfl "
            "than in a plain loop. That happens with quantisation-aware training, and with buffers "
            "that only some batches change. Train without those, or set them after the run"
        )


@torch.no_grad()
def mixes_samples(model: PackedModel) -> bool:
    """Whether a tested sample's answer changes when its neighbours in the batch do."""
    if (module := _trained(model, model.blueprint.copy())) is None:
        return False
    answers = []
    for others in (1, 2):
        x = _batch(model, seed=others)
        x[1] = _batch(model, seed=0)[1]
        try:
            with seeded(0):
                answers.append(main_tensor(module.eval()(x))[1])
        except Exception:  # a model may refuse made-up samples
            return False
    tolerance = 1e-3 if answers[0].element_size() >= 4 else 0.05
    return bool((answers[0] - answers[1]).abs().max() > tolerance * answers[0].abs().max() + 1e-6)


@torch.enable_grad()
def _trained(model: PackedModel, module: nn.Module) -> nn.Module | None:
    """None if it refuses made-up samples."""
    labels = model.made_up_batch(_SAMPLES)[1] + (1 if model.spec.target else 0)
    try:
        for step in range(2):
            with seeded(step):
                x = _batch(model, seed=step, spread=1 + 2 * step)
                model.training_task.loss(module.train()(x), labels).backward()
            with torch.no_grad():
                for weights in module.parameters():
                    if weights.grad is not None:
                        weights.sub_(weights.grad.to_dense().clamp(-1, 1), alpha=_RATE)
            module.zero_grad()
    except Exception:
        return None
    return module


def _batch(model: PackedModel, seed: int, spread: float = 1) -> Tensor:
    draw = torch.Generator().manual_seed(seed)
    x = spread * torch.randn(_SAMPLES, *model.spec.shape, generator=draw)
    return shaped((x > 0).long() if model.spec.takes_integers else x, model.spec)


def _are_close(plain: Tensor, ours: Tensor | None) -> bool:
    if ours is None or ours.shape != plain.shape:
        return False
    plain, ours = (one.detach().to_dense().to(torch.complex128) for one in (plain, ours))
    return torch.allclose(plain, ours, rtol=1e-3, atol=1e-5, equal_nan=True)
