"""What a server knows of its connection to a device."""

from typing import NamedTuple


class Contact(NamedTuple):
    is_online: bool = False
    silent_s: float | None = None
    training_s: float | None = None  # from its last round's message to the reply, or the deadline
