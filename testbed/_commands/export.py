"""`mecfl export`: a trained model as an ONNX file, which takes raw values."""

import importlib.util
from pathlib import Path

from ...common._errors import InputError
from ...common._files import refuse_to_replace, write_atomically
from ...common._lines import say
from ...common._parts import find_user_modules
from ...common._settings.fields import user_path

_PRODUCER = b"\x12\x05mecfl"  # the field producer_name, as ONNX encodes it
_USAGE = "mecfl export RUN out=FILE.onnx"


def main(arguments: list[str], config_dir: Path | None) -> None:
    outs = [a.removeprefix("out=") for a in arguments if a.startswith("out=")]
    folders = [user_path(Path(a)) for a in arguments if not a.startswith("out=")]
    if len(folders) != 1:
        raise InputError(f"name the folder of one run or one device: {_USAGE}")
    out = user_path(Path(outs[-1] if outs else "model.onnx"))
    if out.suffix.lower() != ".onnx" or out.is_dir() or not out.parent.is_dir():
        raise InputError(f"out={out}: must be a name that ends in .onnx, in a folder that exists")
    refuse_to_replace(out, _PRODUCER, "a model")
    if not all(map(importlib.util.find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise InputError("exporting needs ONNX: in mecfl's clone, pip install -e '.[export]'")
    from .._export.onnx_file import checked_onnx
    from .._trained import Trained

    find_user_modules(config_dir)
    content, inputs = checked_onnx(Trained.read(folders[0]))
    write_atomically(out, content)
    say(f"Wrote {out}, and checked it with ONNX Runtime. It takes {inputs}")
