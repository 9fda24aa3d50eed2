"""Making the ONNX file with torch's exporter, and checking it against mecfl's own answers."""

import contextlib
import io
import json
import logging
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ... import __version__
from ...common._array import Array
from ...common._data.align import encoded
from ...common._data.dataset import Dataset, Samples
from ...common._data.logs.windows import Windows
from ...common._data.source_facts import About, Column, stored_cell
from ...common._data.spec import Spec
from ...common._data.spec_from_data import file_axes
from ...common._errors import InputError, RunError
from ...common._learning.evaluation import Evaluator
from ...common._learning.model_card import ModelCard
from .._trained import Trained
from .raw_model import RawModel, columns_in_order

_BATCHES = (1, 7)  # it is exported with 3 samples, so these show that any number works
_OPSET = 18  # torch's default rises with its releases, past what a board's runtime may know
_TOLERANCE = 1e-3  # of a probability, or of the label's deviation


def checked_onnx(trained: Trained) -> tuple[bytes, str]:
    """The file's content, and its inputs in words."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # or ONNX Runtime reports to its makers as it loads
    card, model = trained.card, RawModel(trained).eval()
    if any(weights.dtype == torch.bfloat16 for weights in model.parameters()):
        raise InputError(
            "ONNX Runtime cannot run a model in bfloat16. Give its class float32 layers, and "
            "export the run again; its weights load as they are"
        )
    example = _made_up(card, 3)[0]
    content = _exported(model, example, card)
    for samples in _BATCHES:
        inputs, stored = _made_up(card, samples)
        wanted = Evaluator(trained.model).exported(trained.model.initial_weights, stored)
        unit = card.spec.target.scale if card.spec.target else 1
        answers = _answers(content, inputs)
        if answers.shape != wanted.shape or not np.abs(answers - wanted).max() <= _TOLERANCE * unit:
            raise RunError(
                "ONNX Runtime gives other answers than the model, so nothing was written. Look in "
                "its forward for random draws, or for branches on its input's values"
            )
    described = (f"{name} as {x.dtype} {('N', *x.shape[1:])}" for name, x in example.items())
    return content, ", and ".join(described).replace("'", "")


def _exported(model: RawModel, example: dict[str, Array], card: ModelCard) -> bytes:
    inputs = tuple(torch.from_numpy(example[name]) for name in model.input_names)
    batch = torch.export.Dim("batch")
    try:
        with _quietly():
            program = torch.onnx.export(
                model,
                (inputs,),
                input_names=model.input_names,
                output_names=["value" if card.spec.target else "probabilities"],
                dynamic_shapes=(tuple({0: batch} for _ in inputs),),
                opset_version=_OPSET,
                dynamo=True,
                verbose=False,
            )
            assert program
            proto: Any = program.model_proto
    except Exception as error:  # a user's module can fail in any way
        cause = " ".join(str(error.__cause__ or error).split())[:300]
        raise InputError(f"torch cannot export this model as ONNX: {cause}") from None
    graph = proto.graph
    for part in (graph, *graph.node, *graph.value_info, *graph.input, *graph.output):
        del part.metadata_props[:]  # they hold the paths of this machine's source files
    proto.producer_name, proto.producer_version = "mecfl", __version__
    for key, value in _metadata(card).items():
        proto.metadata_props.add(key=key, value=json.dumps(value, ensure_ascii=False))
    return bytes(proto.SerializeToString())


def _metadata(card: ModelCard) -> dict[str, Any]:
    spec, (numbers, categories) = card.spec, columns_in_order(card)
    return {
        "task": spec.task,
        "label": spec.label or card.about.label,
        "classes": spec.classes,
        "columns": numbers,
        "categories": {name: spec.categories[name] for name in categories},
        "window": spec.window.rows if spec.window else None,
        "horizon": spec.window.horizon if spec.window else 0,
    }


def _answers(content: bytes, inputs: dict[str, Array]) -> Array:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    try:
        session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        return np.asarray(session.run(None, inputs)[0])
    except Exception as error:  # ONNX Runtime has a class for each cause
        cause = " ".join(str(error).split())[:300]
        raise RunError(
            f"ONNX Runtime cannot run the model, so nothing was written: {cause}"
        ) from None


def _made_up(card: ModelCard, samples: int) -> tuple[dict[str, Array], Samples]:
    """Samples as the file takes them, and the same ones as mecfl would have read them."""
    spec, draw = card.spec, np.random.default_rng(samples)
    noise: Array = draw.normal(size=(samples, *spec.shape))
    values: Array = (
        noise * spec.spread(spec.scale) + spec.spread(spec.mean) + spec.spread(spec.shift or (0,))
    )
    if spec.takes_integers:
        values = (noise > 0).astype(np.int64)
    if spec.columns:
        return _made_up_table(card, values.astype(float), draw)
    if spec.dtype == "uint8" and not spec.takes_integers:
        values = draw.integers(256, size=values.shape)
    kind = np.int64 if spec.takes_integers else np.float64 if spec.shift else np.float32
    axes = file_axes(len(spec.shape), card.about)
    added = [axis for axis in range(len(spec.shape)) if axis not in axes]
    x = values.astype(kind).transpose(0, *(1 + axis for axis in [*added, *axes]))
    x = np.ascontiguousarray(x).reshape(samples, *(spec.shape[axis] for axis in axes))
    stored = _data(values.astype(np.uint8 if spec.dtype == "uint8" else kind), spec)
    return {"x": x}, encoded(stored, spec, "a sample", "the model")


def _made_up_table(
    card: ModelCard, values: Array, draw: np.random.Generator
) -> tuple[dict[str, Array], Samples]:
    spec, (numbers, categories) = card.spec, columns_in_order(card)
    values = values.transpose(0, 2, 1) if spec.window else values
    x = values[..., [spec.feature_columns.index(name) for name in numbers]]
    x[draw.random(x.shape) < 0.1] = np.nan
    counts = [len(spec.categories[name]) for name in categories]
    codes = draw.integers(-1, np.array(counts, dtype=int), (*x.shape[:-1], len(counts)))
    cells = [
        np.array([*map(stored_cell, spec.categories[name]), np.nan])[codes[..., at, None]]
        for at, name in enumerate(categories)
    ]
    titles = (*numbers, *categories)
    about = About(columns=[Column(title=title) for title in titles])
    table = np.concatenate([x, *cells], -1).reshape(-1, len(titles))
    rows = encoded(
        replace(_data(table, spec), columns=titles, about=about), spec, "a row", "the model"
    )
    inputs = {"x": np.ascontiguousarray(x), "categories": codes.astype(np.int64)}
    inputs = {name: one for name, one in inputs.items() if one.size}
    if window := spec.window:
        return inputs, Windows(rows, window, np.arange(window.rows - 1, len(rows), window.rows))
    return inputs, rows


def _data(x: Array, spec: Spec) -> Dataset:
    return Dataset(x, np.zeros(len(x), spec.record["y"]), spec.classes, None, np.arange(len(x)))


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The exporter reports much that is no concern of the user's."""
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(disabled)
