"""Undoing what a model's own code writes to it, since such a write gets no noise."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn


class Snapshot:
    """The tensors and attributes of a model's layers, as they are now."""

    def __init__(self, model: nn.Module) -> None:
        attributes = [vars(layer) for layer in model.modules()]
        values = [value for table in attributes for value in table.values()]
        # A layer keeps its weights and its buffers in dicts.
        tables = [*attributes, *(value for value in values if isinstance(value, dict))]
        self._tables = [(table, dict(table)) for table in tables]
        self._lists = [(value, list(value)) for value in values if isinstance(value, list)]
        tensors = {id(v): v for table in tables for v in table.values() if isinstance(v, Tensor)}
        self._tensors = [(tensor, tensor.data, tensor.data.clone()) for tensor in tensors.values()]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """However its block ends, the model is afterwards as it was."""
        try:
            yield
        finally:
            for table, entries in self._tables:
                table.clear()
                table.update(entries)
            for kept, items in self._lists:
                kept[:] = items
            for tensor, storage, values in self._tensors:
                is_writable = storage.layout == torch.strided and 0 not in storage.stride()
                tensor.data = storage.copy_(values) if is_writable else values.clone()
