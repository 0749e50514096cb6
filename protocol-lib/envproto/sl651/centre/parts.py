"""Multi-packet messages and images: which packets have come, and joining them."""

from datetime import datetime, tzinfo
from hashlib import blake2b, sha256

import msgspec

from envproto.binary.bits import FieldError
from envproto.builder import received_at
from envproto.events import Part
from envproto.record import File, Record
from envproto.sl651.centre.records import identified, make_records, new_record, other, warn
from envproto.sl651.codec.body import reader_of
from envproto.sl651.codec.frame import ETB, Frame, Packet
from envproto.sl651.commands.parsing import after_head
from envproto.sl651.commands.reports import read_content
from envproto.sl651.commands.table import IMAGE
from envproto.station import Peer

_MAX_OPEN = 64
"""Messages that are followed on one connection. An older one has its packets asked for again."""
_IMAGE_HEAD = 64
"""Bytes within which the picture's identifier comes, in either encoding."""
_FORMATS = {b"\xff\xd8\xff": "jpg", b"BM": "bmp", b"\x89PNG": "png"}
_PREFIX = 7
"""Bytes of a part before the packet's body: the function, the encoding and the address."""


def make_part(frame: Frame) -> Part:
    """Only the first packet has a serial number, so a message is known by its function and its size."""
    number, total = frame.packet or (1, 1)
    data = bytes([frame.function, frame.ascii]) + bytes.fromhex(frame.station) + frame.body
    digest = blake2b(after_head(frame), digest_size=8).hexdigest()
    return Part(f"{frame.function:02X}-{total}", number, total, data, digest, file=frame.function == IMAGE)


def read_picture(body: bytes, is_ascii: bool, zone: tzinfo) -> tuple[datetime | None, bytes | None]:
    """The time of the image that this body begins, and the image's first bytes if there are any."""
    reader = reader_of(body, is_ascii, zone)
    try:
        _, sent = reader.head()
    except FieldError:
        return None, None
    content = read_content(reader)
    return content.observed or sent, content.picture


class PartialMessage(msgspec.Struct):
    """How far one message has come."""

    serial: int = 0
    digests: dict[int, str] = {}
    first_missing: int = 1


class Packets:
    """Follows the multi-packet messages of one connection."""

    __slots__ = ("_open",)

    def __init__(self) -> None:
        self._open: dict[tuple[str, str], PartialMessage] = {}

    def take(self, frame: Frame, part: Part, serial: int) -> PartialMessage | None:
        """The message so far, if the terminal now waits for a reply, which it does after its last packet."""
        message = self._open.pop((frame.station, part.key), None) or PartialMessage()
        held = message.digests.get(part.index)
        # Later packets can be the same in two messages, as in two dry days.
        is_sent_anew = frame.ending == ETB and (part.index == 1 or message.first_missing > part.total)
        if held and (held != part.digest or is_sent_anew):
            message = PartialMessage()
        if len(self._open) >= _MAX_OPEN:
            del self._open[next(iter(self._open))]
        self._open[frame.station, part.key] = message
        was_whole = message.first_missing > part.total
        message.digests[part.index] = part.digest
        message.serial = serial if part.index == 1 else message.serial
        while message.first_missing in message.digests:
            message.first_missing += 1
        completes = message.first_missing > part.total and not was_whole
        return message if frame.ending != ETB or part.index == part.total or completes else None

    def note_held(self, frame: Frame, part: Part, count: int) -> None:
        """If the store holds fewer packets than have come, the earlier ones are to be asked for again."""
        message = self._open.get((frame.station, part.key))
        if message and count < len(message.digests) + (part.index not in message.digests):
            message.digests, message.first_missing = {}, 1


class Joiner:
    """Joins the packets of a message or an image."""

    def __init__(self, peer: Peer) -> None:
        self._peer = peer
        self._last: Part | None = None
        self._count = self._size = 0
        self._body = b""  # all of a message, or an image's bytes until its header is read
        self._first_index = 0
        self._in_picture = False
        self._time: datetime | None = None
        self._magic = b""
        self._hash = sha256()

    def add(self, part: Part) -> bytes:
        if self._last and part.index <= self._last.index:
            return b""
        self._last, self._first_index = part, self._first_index or part.index
        self._count += 1
        data = part.data[_PREFIX:]
        if not self._in_picture:
            self._body += data
            if not part.file or (len(self._body) < _IMAGE_HEAD and part.index == self._count < part.total):
                return b""
            data, self._in_picture = self._without_header(bool(part.data[1])), True
        self._magic = self._magic or data[:8]
        self._size += len(data)
        self._hash.update(data)
        return data

    def _without_header(self, is_ascii: bool) -> bytes:
        if self._first_index > 1:
            return self._body
        self._time, picture = read_picture(self._body, is_ascii, self._peer.zone)
        return self._body if picture is None else picture

    def finish(self, now: float) -> list[Record]:
        if (last := self._last) is None:
            return []
        whole = self._count == last.total
        if self._in_picture:
            return [self._image(now, whole)]
        packet = None if self._first_index == 1 else Packet(self._first_index, last.total)
        frame = Frame(
            last.data[2:_PREFIX].hex().upper(), last.data[0], self._body, ascii=bool(last.data[1]), packet=packet
        )
        if whole:
            return make_records(self._peer, frame, now)
        # With a packet missing, no value after it is in its place.
        return [msgspec.structs.replace(other(self._peer, frame, now, "missing-parts"), partial=True)]

    def _image(self, now: float, whole: bool) -> Record:
        record = new_record(self._peer, IMAGE, "file", self._time or received_at(now, self._peer.zone), now)
        suffix = next((name for start, name in _FORMATS.items() if self._magic.startswith(start)), None)
        record.file = File(self._size, self._hash.hexdigest(), f"image.{suffix}" if suffix else None)
        if not whole:
            warn(record, "missing-parts")
        if suffix is None:
            warn(record, "no-image-header")
        record.partial = not whole
        return identified(record)
