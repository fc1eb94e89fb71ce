"""The bytes of a message between MPs: a fixed header, then raw 8-byte numbers."""

import struct
from enum import IntEnum
from typing import NamedTuple

_HEADER = struct.Struct("<4sBB8sqIII")
_MAGIC, _VERSION = b"DGMM", 1
HEADER_BYTES = _HEADER.size


class Kind(IntEnum):
    FLOATS = 0
    INTEGERS = 1
    WAITING = 2  # the sender is alive, and waits for someone else
    LOST = 3  # the MP in `sequence` has stopped answering


class Message(NamedTuple):
    """`scheme` is a digest of the settings; `sequence` counts a link's messages in `step`."""

    kind: Kind
    scheme: bytes
    step: int
    sequence: int
    sender: int
    receiver: int
    payload: bytes = b""

    def encode(self) -> bytes:
        return _HEADER.pack(_MAGIC, _VERSION, *self[:-1]) + self.payload

    @classmethod
    def decode(cls, frame: bytes) -> "Message":
        """Raise ValueError, with the reason, for what is no message."""
        if len(frame) < HEADER_BYTES or (len(frame) - HEADER_BYTES) % 8:
            raise ValueError(f"{len(frame)} bytes are no header with whole numbers after it")
        magic, version, kind, scheme, step, sequence, sender, receiver = _HEADER.unpack_from(frame)
        if (magic, version) != (_MAGIC, _VERSION):
            raise ValueError("it is of another protocol or version")
        return cls(Kind(kind), scheme, step, sequence, sender, receiver, frame[HEADER_BYTES:])
