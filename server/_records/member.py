"""What the server remembers of a device from round to round. The checkpoint stores it."""

from dataclasses import dataclass

from ...common._cost.profile import Profile
from ...common._settings.schema import DeviceRow

FIRST_MULTIPLIER = 0.5


@dataclass
class Member:
    index: int  # of its row in the cell
    row: DeviceRow
    profile: Profile
    delta: float | None = None
    multiplier: float = FIRST_MULTIPLIER
    held: int = 0  # how many of its samples the edge has kept
