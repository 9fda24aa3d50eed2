"""model.json: what one needs beside model.pt to apply the model to new samples."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from .._data.source_facts import About
from .._data.spec import CLIP, Spec
from .._errors import InputError
from .._settings.learning import ModelConfig

NAME = "model.json"
FORMAT = 4
# In a device's folder: a whole new model that is not yet in its place.
INCOMING = ".mecfl-incoming"
_TABLE = {"titles", "has_header", "label"}


@dataclass(frozen=True)
class ModelCard:
    spec: Spec
    about: About
    # A device's folder has no config.yaml to find these in.
    model: ModelConfig | None = None
    seed: int = 0

    def encode(self) -> bytes:
        card: dict[str, Any] = {"format": FORMAT, **self.spec.model_dump(), "clip": CLIP}
        card["table"] = self.about.model_dump(include=_TABLE) if self.spec.columns else None
        card["layout"] = self.about.channels
        if self.model:
            card |= {"model": self.model.model_dump(mode="json"), "seed": self.seed}
        return (json.dumps(card, ensure_ascii=False) + "\n").encode()

    @classmethod
    def read(cls, folder: Path) -> Self:
        try:
            card = json.loads((newest(folder) / NAME).read_text(encoding="utf-8"))
            if card["format"] > FORMAT:
                raise InputError(f"{folder} is of a newer mecfl; upgrade")
            spec = Spec.model_validate({key: card[key] for key in Spec.model_fields if key in card})
            about = About(**card.get("table") or {}, channels=card.get("layout", "kept"))
            model = ModelConfig.model_validate(card["model"]) if "model" in card else None
            return cls(spec, about, model, int(card.get("seed", 0)))
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{folder} holds no trained model: its {NAME} is missing or damaged"
            ) from None


def newest(folder: Path) -> Path:
    """Where the folder's model.pt and model.json are sure to belong together."""
    if (folder / INCOMING).is_dir():
        return folder / INCOMING
    earlier = folder / ".incoming"  # an earlier release's name, which an owner may use too
    if {file.name for file in earlier.glob("*")} == {NAME, "model.pt"}:
        with suppress(InputError):
            ModelCard.read(earlier)
            return earlier
    return folder
