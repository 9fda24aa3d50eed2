from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Piece(_message.Message):
    __slots__ = ("header", "samples")
    HEADER_FIELD_NUMBER: _ClassVar[int]
    SAMPLES_FIELD_NUMBER: _ClassVar[int]
    header: Header
    samples: bytes
    def __init__(self, header: _Optional[_Union[Header, _Mapping]] = ..., samples: _Optional[bytes] = ...) -> None: ...

class Header(_message.Message):
    __slots__ = ("offloaded", "sent", "exposed", "sample_bytes")
    OFFLOADED_FIELD_NUMBER: _ClassVar[int]
    SENT_FIELD_NUMBER: _ClassVar[int]
    EXPOSED_FIELD_NUMBER: _ClassVar[int]
    SAMPLE_BYTES_FIELD_NUMBER: _ClassVar[int]
    offloaded: int
    sent: int
    exposed: int
    sample_bytes: int
    def __init__(self, offloaded: _Optional[int] = ..., sent: _Optional[int] = ..., exposed: _Optional[int] = ..., sample_bytes: _Optional[int] = ...) -> None: ...

class Receipt(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...
