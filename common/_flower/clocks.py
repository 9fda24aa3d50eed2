"""Flower's node authentication signs the time, and so refuses a device whose clock is wrong."""

from base64 import b64decode
from collections.abc import Mapping
from datetime import UTC, datetime

from flwr.common.constant import SYSTEM_TIME_TOLERANCE, TIMESTAMP_HEADER, TIMESTAMP_TOLERANCE
from flwr.supercore.constant import FLEET_HTTP_SIGNATURE_HEADER
from flwr.supercore.primitives.asymmetric import bytes_to_public_key, verify_signature

MOST_AHEAD_S, MOST_BEHIND_S = SYSTEM_TIME_TOLERANCE, TIMESTAMP_TOLERANCE + SYSTEM_TIME_TOLERANCE


def clock_problem(headers: Mapping[str, str], public_key: bytes) -> str | None:
    """A sentence, if this key signed the request at a time that Flower will not accept."""
    try:
        timestamp = headers[TIMESTAMP_HEADER]
        signature = b64decode(headers[FLEET_HTTP_SIGNATURE_HEADER])
        ahead_s = (datetime.fromisoformat(timestamp) - datetime.now(UTC)).total_seconds()
    except (KeyError, ValueError, TypeError):
        return None
    if -MOST_BEHIND_S < ahead_s < MOST_AHEAD_S:
        return None
    if not verify_signature(bytes_to_public_key(public_key), timestamp.encode(), signature):
        return None
    way = "ahead of" if ahead_s > 0 else "behind"
    return f"its clock is {abs(ahead_s):,.0f} s {way} the server's. Set both clocks, as with NTP"
