"""Stops the building of a user's model before it takes more memory than it may."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as hooks
from torch.overrides import TorchFunctionMode

from .._errors import InputError

_LEAST_BYTES = 1000  # that a layer counts for, so that a million empty ones are stopped too
_MAKERS: tuple[Any, ...] = (
    *(torch.empty, torch.zeros, torch.ones, torch.full, torch.eye, torch.arange, torch.linspace),
    *(torch.rand, torch.randn, torch.randint, torch.randperm),
)


class Guard(TorchFunctionMode):
    """A layer registers its weights before it fills them, and until then they take no memory."""

    def __init__(self, most_bytes: int) -> None:
        super().__init__()
        self.bytes = 0  # of the layers so far, or of the largest tensor if that is more
        self._most_bytes = most_bytes
        self._registered = 0
        self._thread = threading.get_ident()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _MAKERS and "out" not in kwargs:
            trial = {k: v for k, v in kwargs.items() if k not in ("generator", "pin_memory")}
            self._require(func(*args, **trial | {"device": "meta"}).nbytes)
        return func(*args, **kwargs)

    def register(self, _: nn.Module, name: str, part: object) -> None:
        if threading.get_ident() == self._thread:
            size = 0
            if isinstance(part, Tensor) and not nn.parameter.is_lazy(part):
                size = part.numel() * part.element_size()
            self._registered += max(size, _LEAST_BYTES)
            self._require(self._registered)

    def _require(self, size: int) -> None:
        self.bytes = max(self.bytes, size)
        if size > self._most_bytes:
            raise InputError(
                f"the model has {size:,} bytes of weights or more; "
                f"the limit is {self._most_bytes:,}"
            )


@contextmanager
def guarded(most_bytes: int) -> Iterator[Guard]:
    with ExitStack() as stack:
        guard = Guard(most_bytes)
        for add in (
            hooks.register_module_parameter_registration_hook,
            hooks.register_module_buffer_registration_hook,
            hooks.register_module_module_registration_hook,
        ):
            stack.callback(add(guard.register).remove)
        stack.enter_context(guard)
        yield guard
