"""glibc's heap keeps memory that was freed, which a small board cannot spare."""

import ctypes
import platform
from functools import cache

_M_ARENA_MAX = -8
_WORTH_IT_BYTES = 2**23


def use_one_heap() -> None:
    """Or each of gRPC's passing threads leaves one behind."""
    if glibc := _glibc():
        glibc.mallopt(_M_ARENA_MAX, 1)


def give_back(freed_bytes: int) -> None:
    """Call it once about that much has been freed in many small parts."""
    if freed_bytes > _WORTH_IT_BYTES and (glibc := _glibc()):
        glibc.malloc_trim(0)


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
