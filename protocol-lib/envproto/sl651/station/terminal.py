from collections.abc import Callable, Mapping
from datetime import datetime
from hashlib import blake2b
from typing import Any

from msgspec.structs import replace

from envproto.binary.fields import FieldContext, with_defaults
from envproto.commands import CommandError
from envproto.events import FrameError, Rejected
from envproto.record import Record
from envproto.sl651.codec.body import Writer, writer_of
from envproto.sl651.codec.frame import ENQ, ETX, NAK, Frame, split, unpack
from envproto.sl651.codec.learnt import Asked, Sl651Learnt
from envproto.sl651.codec.stream import Framer
from envproto.sl651.codec.vocabulary import PICTURE
from envproto.sl651.commands.parsing import after_head, read_head
from envproto.sl651.commands.table import GET_TIME, HISTORY, IMAGE, KEEP_ALIVE, WITH_DATA
from envproto.sl651.station.requests import parse_request, write_answer
from envproto.sl651.station.uploads import HistoryAnswer, PresentAnswer, report_messages, write_opening
from envproto.station import Peer
from envproto.terminal import Acknowledged, Answer, Outcome, Outgoing, Report, Request, TerminalEvent, UnsupportedRecord

_MAX_OPEN_REQUESTS = 16
_REPEAT_WINDOW = 180
_MAX_SERIAL = 0xFFFF


class Terminal:
    """The station's side of one SL 651 connection, for an uplink or a simulator. It stays online after EOT."""

    def __init__(self, peer: Peer) -> None:
        self._peer = peer
        self._framer = Framer()
        self._packets: dict[int, tuple[str, list[Frame]]] = {}
        """By function, the token and the packets of a message that is not yet confirmed."""
        self._gathered: dict[str, PresentAnswer | HistoryAnswer] = {}  # by the request's token
        self._count = 0

    def feed(self, data: bytes, now: float) -> list[TerminalEvent]:
        found = self._framer.feed_eagerly(data)
        return [event for raw in found for event in ([raw] if isinstance(raw, Rejected) else self._take(raw, now))]

    def login(self, now: float) -> bytes:
        return self.heartbeat(now)  # there is no login: the first frame names the station

    def heartbeat(self, now: float) -> bytes:
        return self._frame(KEEP_ALIVE, self._writer(self._peer.transient.get("serial", 1), now)).encode()

    def answers(self, request: Request, record: Record) -> bool:
        """Whether a `get_history` asks for this record."""
        return HistoryAnswer(self._peer, with_defaults(request.params)).place(record) is not None

    def why_unsupported(self, record: Record) -> str | None:
        return None  # a query names one element, so a record without it is not left out

    def report(self, record: Record, now: float, asked: Request | None = None) -> Report:
        """Records that answer a query give no frames yet: `finish` sends them as one message."""
        if asked and (answer := self._answer_to(asked)):
            return Report([], answer.add(record))
        messages, omitted = report_messages(self._peer, record)
        return Report([frame for message in messages for frame in self._carried(*message, now)], omitted)

    def file(self, name: str, content: bytes, now: float, asked: Request | None = None) -> Report:
        if not content.startswith((b"\xff\xd8\xff", b"BM", b"\x89PNG")):
            raise UnsupportedRecord("SL 651 carries no file but an image")

        def write(writer: Writer) -> None:
            write_opening(writer, self._peer, self._local(now))
            writer.element(PICTURE)
            writer.verbatim(content)

        return Report(self._carried(IMAGE, write, now))

    def resend(self, frame: Outgoing, now: float) -> Outgoing:
        return frame

    def accept(self, request: Request, now: float) -> bytes:
        return b""

    def refuse(self, request: Request, now: float) -> bytes:
        return b""  # the protocol has no way to say no

    def finish(self, request: Request, now: float, outcome: Outcome, result: Mapping[str, Any] | None = None) -> bytes:
        function, answer = request.frame.function, self._answer_to(request)
        self._gathered.pop(request.token, None)
        if function == IMAGE or not (outcome == "succeeded" or (answer and outcome == "no-data")):
            return b""

        def write(writer: Writer) -> None:
            if answer:
                answer.write(writer, self._local(now))
            else:
                write_answer(writer, request, result or {})

        try:
            if function == GET_TIME and result:
                now = FieldContext(self._peer.zone, now).local(datetime.fromisoformat(result["time"])).timestamp()
            elif time := getattr(request.params, "time", None):
                now = time.timestamp()
            return b"".join(frame.data for frame in self._send(function, write, now))
        except (ValueError, KeyError) as error:
            raise CommandError(f"the answer cannot be sent: {error}") from None

    def _local(self, now: float) -> datetime:
        return datetime.fromtimestamp(now, self._peer.zone)

    def _writer(self, serial: int, now: float) -> Writer:
        return writer_of(serial, self._local(now), self._peer.settings.frame_encoding == "ascii")

    def _frame(self, function: int, writer: Writer) -> Frame:
        settings = self._peer.settings
        header = settings.centre_address or 1, (settings.password or "0000").upper(), settings.frame_encoding == "ascii"
        return Frame(settings.id, function, bytes(writer.data), ETX, True, *header)

    def _carried(self, function: int, write: Callable[[Writer], None], now: float) -> list[Outgoing]:
        try:
            return self._send(function, write, now)
        except ValueError as error:
            raise UnsupportedRecord(str(error)) from None

    def _send(self, function: int, write: Callable[[Writer], None], now: float) -> list[Outgoing]:
        """A message's frames. One confirmation covers all its packets, so only the last awaits it."""
        transient = self._peer.transient
        serial = transient["serial"] = transient.get("serial", 0) % _MAX_SERIAL + 1
        write(writer := self._writer(serial, now))
        frames, token = split(self._frame(function, writer)), f"{function:02X}-{serial}"
        self._packets.pop(function, None)
        if len(frames) > 1:
            self._packets[function] = token, frames
        return [Outgoing(frame.encode(), token if frame is frames[-1] else None) for frame in frames]

    def _answer_to(self, request: Request) -> PresentAnswer | HistoryAnswer | None:
        function = request.frame.function
        if function in WITH_DATA and function != IMAGE and request.token not in self._gathered:
            if len(self._gathered) >= _MAX_OPEN_REQUESTS:
                del self._gathered[next(iter(self._gathered))]
            kind = HistoryAnswer if function == HISTORY else PresentAnswer
            self._gathered[request.token] = kind(self._peer, with_defaults(request.params))
        return self._gathered.get(request.token)

    def _take(self, raw: bytes, now: float) -> list[TerminalEvent]:
        frame = unpack(raw)
        if frame.up:
            return [Rejected("wrong-direction", "This frame is a terminal's.", raw, frame.station)]
        if frame.station != self._peer.settings.id:
            return [Rejected("wrong-station", f"The frame is for station {frame.station}.", raw, frame.station)]
        if frame.ending != ENQ:
            return self._take_reply(frame)
        try:
            spec, params = parse_request(self._peer, frame)
        except FrameError as error:
            return [Rejected(error.reason, str(error), raw, frame.station)]
        return [Request(spec, params, self._token(frame, now), frame)]

    def _take_reply(self, frame: Frame) -> list[TerminalEvent]:
        token = f"{frame.function:02X}-{read_head(frame, self._peer.zone)[0]}"
        pending, packets = self._packets.get(frame.function, (token, []))
        if frame.ending == NAK:
            asked = [each for each in packets if each.packet == frame.packet]
            return [Answer(replace(each, ending=ETX).encode()) for each in asked]
        learnt = Sl651Learnt(self._peer.learnt)
        if (last := learnt.open_request) and last.token[:2] == token[:2]:
            learnt.open_request = None
        if token.endswith("-0"):  # a centre may leave the serial number out when it confirms packets
            token = pending
        if token == pending:
            self._packets.pop(frame.function, None)
        return [Acknowledged(token)]

    def _token(self, frame: Frame, now: float) -> str:
        """Every command has serial 0, so a resend is the same command again before its answer is confirmed."""
        learnt = Sl651Learnt(self._peer.learnt)
        digest = blake2b(bytes([frame.function]) + after_head(frame), digest_size=8).hexdigest()
        self._count += 1
        token, last = f"{frame.function:02X}-{int(now * 1000)}-{self._count}", learnt.open_request
        if last and last.digest == digest and abs(now - last.time) < _REPEAT_WINDOW:
            return last.token
        learnt.open_request = Asked(digest, now, token)
        return token
