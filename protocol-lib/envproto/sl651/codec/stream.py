"""Finds SL 651 frames, of both encodings, in a byte stream."""

import re

from envproto.binary.stream import LengthFramer
from envproto.events import Rejected
from envproto.sl651.codec.frame import HEADER, has_ending, has_right_crc, size_of

_PART_OF_HEADER = re.compile(rb"\x7e(?:\x7e.{0,11})?\Z|\x01[0-9A-Fa-f]{0,22}\Z", re.DOTALL)
_LONGEST_HEADER = 24
_BAD_CRC = "The CRC is wrong: the frame is damaged, or the sender does not use Modbus's CRC-16, high byte first."


class Framer(LengthFramer):
    """Its buffer holds at most about 4 KiB."""

    __slots__ = ()

    max_nested_size = 1100

    def _find_start(self, data: bytes, at: int) -> int:
        return header.start() if (header := HEADER.search(data, at)) else -1

    def _find_partial_start(self, data: bytes, at: int) -> int:
        begun = _PART_OF_HEADER.search(data, max(at, len(data) - _LONGEST_HEADER))
        return begun.start() if begun else len(data)

    def _measure(self, data: bytes, at: int, final: bool, inside: bool) -> tuple[int | None, bool]:
        size = size_of(header[0]) if (header := HEADER.match(data, at)) else 0
        if not size or (inside and size > self.max_nested_size):
            return 0, False
        if len(raw := data[at : at + size]) < size:
            return (0 if final else None), False
        return (size, has_right_crc(raw)) if has_ending(raw) else (0, False)

    def _damaged(self, raw: bytes) -> Rejected:
        return Rejected("bad-crc", _BAD_CRC, raw)

    def _junk(self, raw: bytes) -> Rejected:
        if HEADER.search(raw):
            return Rejected("bad-length", "A frame starts here, but does not end where its length says.", raw)
        return Rejected("junk", f"{len(raw)} bytes are no part of an SL 651 frame.", raw)
