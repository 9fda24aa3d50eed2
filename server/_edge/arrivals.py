"""What an upload tells of its device, when no reply does."""

from ...common._cost.profile import Profile
from .intake import Ticket


def after_upload(ticket: Ticket, profile: Profile) -> tuple[Profile, int]:
    """With no usable reply, the upload's header still tells what has left, and what has arrived."""
    if not (header := ticket.header):
        return profile, 0
    exposed = min(max(profile.exposed, header.exposed, header.offloaded), profile.exposable)
    arrived = header.offloaded if ticket.delivered else 0
    return profile.model_copy(update={"exposed": exposed}), arrived
