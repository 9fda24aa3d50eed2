"""What a device remembers from one message to the next. Flower keeps it in `context.state`."""

from functools import lru_cache
from typing import Any

import numpy as np
from flwr.app import ConfigRecord

from ..common._array import Array
from ..common._cost.profile import Profile

# A device that is greeted again in the same run keeps these.
_LASTING = (
    "Profile",
    "Receipt",
    "Speed",
    "upload_was_slow",
    "residual",
    "residual_before",
    "residual_round",
)

_parsed = lru_cache(maxsize=2**14)(Profile.model_validate_json)


class Memory:
    def __init__(self, record: ConfigRecord) -> None:
        self.record = record

    @property
    def profile(self) -> Profile:
        return _parsed(str(self.record["Profile"]))

    def keep(self, profile: Profile) -> None:
        self.record["Profile"] = profile.model_dump_json()

    def change(self, **fields: Any) -> None:
        self.keep(self.profile.model_copy(update=fields))

    def residual(self, round_: int) -> Array | None:
        """What top-k left out before this round. A resumed server may ask for a round again."""
        is_repeated = self.record.get("residual_round") == round_
        content = self.record.get("residual_before" if is_repeated else "residual")
        return np.frombuffer(content, "<f4") if isinstance(content, bytes) and content else None

    def keep_residual(self, round_: int, residual: Array) -> None:
        before = self.residual(round_)
        self.record["residual_before"] = b"" if before is None else before.tobytes()
        self.record["residual"] = residual.astype("<f4").tobytes()
        self.record["residual_round"] = round_

    def carry_over(self, earlier: ConfigRecord) -> None:
        """Keep what a device knew before it was greeted again in the same run."""
        for key in _LASTING:
            if key in earlier:
                self.record[key] = earlier[key]
