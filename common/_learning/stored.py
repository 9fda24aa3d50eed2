"""Reading weights from a user's file. Only tensors are read, so the file can run no code."""

from collections.abc import Mapping
from pathlib import Path
from typing import IO

import torch
from torch import Tensor

from .._errors import InputError


def read_state_dict(source: Path | IO[bytes], name: object) -> dict[str, Tensor]:
    """Also finds the one inside a training checkpoint, and drops DataParallel's prefix."""
    try:
        if isinstance(source, Path) and source.suffix == ".safetensors":
            from safetensors.torch import load_file

            state = load_file(source)
        else:
            state = torch.load(source, map_location="cpu", weights_only=True)
    except FileNotFoundError:
        raise InputError(f"there is no {name}") from None
    except ImportError:
        raise InputError(f"to read {name}, run: pip install safetensors") from None
    except Exception:  # torch has a different error for each kind of wrong file
        state = None
    for key in ("state_dict", "model_state_dict", "model"):
        if isinstance(state, Mapping) and isinstance(state.get(key), Mapping):
            state = state[key]
    items = state.items() if isinstance(state, Mapping) else ()
    if not (tensors := {str(key): value for key, value in items if isinstance(value, Tensor)}):
        raise InputError(
            f"{name} is not a state_dict; save one with torch.save(model.state_dict(), FILE)"
        )
    if all(key.startswith("module.") for key in tensors):
        tensors |= {key.removeprefix("module."): value for key, value in tensors.items()}
    return tensors
