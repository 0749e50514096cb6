"""The envelope: `7E7E addresses password function L STX body ending CRC`, or the same in ASCII after SOH."""

import re
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from envproto.sl651.codec.checksum import crc16

SOH, STX, ETX, EOT, ENQ, ACK, NAK, SYN, ETB, ESC = 0x01, 0x02, 0x03, 0x04, 0x05, 0x06, 0x15, 0x16, 0x17, 0x1B
ENDINGS = {
    ETX: ("ETX", "Nothing follows", "报文结束，后续无报文"),
    ETB: ("ETB", "More follows", "报文结束，后续有报文"),
    ENQ: ("ENQ", "A command", "询问"),
    EOT: ("EOT", "Confirmed; the terminal may sleep", "传输结束，退出"),
    ESC: ("ESC", "Confirmed; the terminal is to stay online", "传输结束，终端保持在线"),
    ACK: ("ACK", "Confirmed; send the next", "肯定确认，继续发送"),
    NAK: ("NAK", "Send this packet again", "否定应答，反馈重发"),
}
MAX_LENGTH = MAX_PACKETS = 0xFFF
PACKET_SIZE = 1024
"""Bytes of body in each packet that we send."""

HEADER = re.compile(
    rb"\x7e\x7e.{9}[\x00-\x0f\x80-\x8f].[\x02\x16]|\x01[0-9A-Fa-f]{18}[08][0-9A-Fa-f]{3}[\x02\x16]", re.DOTALL
)
"""All up to and including STX or SYN."""
_DOWN = 0x8000


class Packet(NamedTuple):
    """A frame's place in a multi-packet message."""

    number: int
    total: int


class Frame(msgspec.Struct, frozen=True, gc=False):
    """The fields of one frame."""

    station: str
    """The five address bytes as ten upper-case hex digits."""
    function: int
    body: bytes
    ending: int = ETX
    up: bool = True
    """From the terminal to the centre."""
    centre: int = 1
    password: str = "0000"
    ascii: bool = False
    packet: Packet | None = None

    @property
    def is_later_packet(self) -> bool:
        """Whether it continues a terminal's message, and so has no serial number or send time."""
        return self.up and self.packet is not None and self.packet.number != 1

    def encode(self) -> bytes:
        """Raises ValueError if the body is too long for one frame."""
        body = self.body
        if self.packet:
            body = self._spell(f"{self.packet.total:03X}{self.packet.number:03X}") + body
        if len(body) > MAX_LENGTH:
            raise ValueError(f"the frame would hold {len(body)} bytes, and the limit is {MAX_LENGTH}")
        addresses = f"{self.centre:02X}{self.station}" if self.up else f"{self.station}{self.centre:02X}"
        head = self._spell(f"{addresses}{self.password}{self.function:02X}{len(body) | _DOWN * (not self.up):04X}")
        start = bytes([SOH]) if self.ascii else b"\x7e\x7e"
        checked = start + head + bytes([SYN if self.packet else STX]) + body + bytes([self.ending])
        return checked + self._spell(f"{crc16(checked):04X}")

    @classmethod
    def decode(cls, raw: bytes) -> "Frame":
        """Reads exactly one frame. Raises ValueError for anything else."""
        header = HEADER.match(raw)
        if not (header and size_of(header[0]) == len(raw) and has_ending(raw) and has_right_crc(raw)):
            raise ValueError("not one whole SL 651 frame with a right CRC")
        return unpack(raw)

    def _spell(self, digits: str) -> bytes:
        return digits.upper().encode() if self.ascii else bytes.fromhex(digits)


def crc_size(raw: bytes) -> int:
    return 4 if raw[0] == SOH else 2


def size_of(header: bytes) -> int:
    """The size of the frame that begins with this match of `HEADER`."""
    return len(header) + (int(_digits(header[:-1], header)[-3:], 16)) + 1 + crc_size(header)


def has_ending(raw: bytes) -> bool:
    return raw[-crc_size(raw) - 1] in ENDINGS


def has_right_crc(raw: bytes) -> bool:
    size = crc_size(raw)
    return _digits(raw[-size:], raw) == f"{crc16(raw[:-size]):04X}"


def unpack(raw: bytes) -> Frame:
    """Reads the fields of a frame whose size is known to be right. An unreadable packet number is read as 0."""
    is_ascii, end = raw[0] == SOH, -crc_size(raw) - 1
    start = 23 if is_ascii else 13
    head, body, packet = _digits(raw[:start], raw)[-22:], raw[start + 1 : end], None
    if raw[start] == SYN:
        size = 6 if is_ascii else 3
        digits, body = _digits(body[:size], raw), body[size:]
        packet = Packet(*divmod(int(digits, 16), 0x1000)[::-1]) if re.fullmatch("[0-9A-F]{6}", digits) else Packet(0, 0)
    up = head[18] == "0"
    centre, station = (head[:2], head[2:12]) if up else (head[10:12], head[:10])
    return Frame(station, int(head[16:18], 16), body, raw[end], up, int(centre, 16), head[12:16], is_ascii, packet)


def _digits(field: bytes, raw: bytes) -> str:
    """A field of this frame as hex digits, in either encoding."""
    return (field.decode("latin-1") if raw[0] == SOH else field.hex()).upper()


def split(frame: Frame) -> list[Frame]:
    """The frame itself, or its packets if it is long. Raises ValueError if it needs too many."""
    pieces = [frame.body[at : at + PACKET_SIZE] for at in range(0, len(frame.body), PACKET_SIZE)]
    if len(pieces) <= 1:
        return [frame]
    if (total := len(pieces)) > MAX_PACKETS:
        raise ValueError(f"{len(frame.body)} bytes need more than {MAX_PACKETS} packets")
    return [
        replace(frame, body=piece, packet=Packet(number, total), ending=ETX if number == total else ETB)
        for number, piece in enumerate(pieces, 1)
    ]
