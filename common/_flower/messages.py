"""The parts of a Flower message that its public interface leaves out."""

from flwr.app import Message
from flwr.common.constant import ErrorCode

NODE_UNAVAILABLE: int = ErrorCode.NODE_UNAVAILABLE
CLIENT_APP_FAILED: int = ErrorCode.CLIENT_APP_RAISED_EXCEPTION
LINK_TOO_SLOW = 110  # ours: the deadline came while a message or its reply was on its way


def set_id(message: Message, message_id: str) -> None:
    message.metadata.__dict__["_message_id"] = message_id  # as Flower's own Grids and nodes do
