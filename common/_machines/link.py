"""A radio link: one of the catalogue, or one from a user's file."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from .._settings.fields import EDITION, DistanceM, LinkBps, PowerW
from .entry import ASSUMED, Catalogue, Entry, upgraded

_MOST_BITS_PER_HZ = 30  # that is a signal 90 dB above the noise

_DrawW = Annotated[float, Field(ge=0, le=1000)]
_Seconds = Annotated[float, Field(ge=0, le=1000)]


class Link(Entry):
    """What one device gets when it has the link to itself.

    Attributes:
        up_bps: The rate from the device.
        down_bps: The rate to the device.
        round_trip_s: The time to the server and back.
        send_w: The radio's draw while it sends.
        send_j_per_bit: What each bit that it sends costs on top of that.
        receive_w: Its draw while it receives.
        receive_j_per_bit: What each bit that it receives costs on top of that.
        tail_w: Its draw while it stays awake after a transfer.
        tail_s: How long it stays awake.
        bandwidth_hz: The band.
        distance_m: How far from the server a device has these rates.
        outage_snr_db: Below this signal-to-noise ratio, a device sits the round out.
    """

    format: Literal[2]
    up_bps: LinkBps
    down_bps: LinkBps
    round_trip_s: _Seconds
    send_w: PowerW
    send_j_per_bit: Annotated[float, Field(ge=0, le=0.01)]
    receive_w: _DrawW
    tail_w: _DrawW
    tail_s: _Seconds
    bandwidth_hz: Annotated[float, Field(ge=1000, le=1e12)]
    outage_snr_db: Annotated[float, Field(ge=-60, le=100)]
    distance_m: DistanceM
    receive_j_per_bit: Annotated[float, Field(ge=0, le=0.01)]

    @model_validator(mode="before")
    @classmethod
    def _upgraded(cls, stored: Any) -> Any:
        return upgraded(stored, 1, {"distance_m": 250, "receive_j_per_bit": 0}, ASSUMED)

    @model_validator(mode="after")
    def _rate_suits_band(self) -> Self:
        if self.up_bps > _MOST_BITS_PER_HZ * self.bandwidth_hz:
            raise ValueError(
                f"up_bps is more than {_MOST_BITS_PER_HZ} times bandwidth_hz, which no radio "
                "reaches; widen the band"
            )
        snr_db = 10 * math.log10(self.snr)
        if snr_db <= self.outage_snr_db:
            raise ValueError(
                f"up_bps in bandwidth_hz means a signal of {snr_db:.1f} dB, so no device would "
                "ever take part; set outage_snr_db below that"
            )
        return self

    @property
    def snr(self) -> float:
        """The signal-to-noise ratio at which Shannon's formula gives `up_bps` in the band."""
        return 2 ** (self.up_bps / self.bandwidth_hz) - 1

    def upload_s(self, size_bytes: int) -> float:
        """The airtime with the whole band."""
        return 8 * size_bytes / self.up_bps

    def upload_j(self, size_bytes: int) -> float:
        return self.send_w * self.upload_s(size_bytes) + self.send_j_per_bit * 8 * size_bytes


LINKS = Catalogue(
    noun="link file",
    folder=Path(__file__).with_name("links"),
    formats={1: Link, 2: Link},
    how_to_make="docs/machines.md has one to copy",
)


def read_link(choice: str | Path, setting: str = "link", edition: int = EDITION) -> Link:
    """The catalogue's link of this name, or the one in this file."""
    return LINKS.read(choice, setting, edition)
