from collections.abc import Mapping
from hashlib import blake2b
from typing import Any

from msgspec.structs import replace

from envproto.commands import CommandError
from envproto.events import FrameError, Rejected
from envproto.record import Record
from envproto.station import Peer
from envproto.szy206.codec.addresses import broadcast_address, is_broadcast
from envproto.szy206.codec.echoes import Echoes
from envproto.szy206.codec.frame import FIRST_TRY, IMAGE_UNIT, MAX_PIECES, Frame, split, unpack
from envproto.szy206.codec.learnt import Asked, Szy206Learnt
from envproto.szy206.codec.stream import Framer
from envproto.szy206.codec.vocabulary import WORK_MODES
from envproto.szy206.commands.layouts import KEEP_ALIVE, LOGIN, LOGOUT
from envproto.szy206.commands.table import HISTORY, IMAGE, LINK_TEST, REALTIME, REPORTS, UNCONFIRMED
from envproto.szy206.station.requests import answer_body, parse_request
from envproto.szy206.station.uploads import HistoryAnswer, RealtimeAnswer, report_frames
from envproto.terminal import Acknowledged, Answer, Outcome, Outgoing, Report, Request, TerminalEvent, UnsupportedRecord

_MAX_OPEN_REQUESTS = 16
_REPEAT_WINDOW = 180


class Terminal:
    """The station's side of one SZY206 connection, for an uplink or a simulator.

    A confirmation names only its AFN, so that is the token: keep one frame in flight for each token.
    """

    def __init__(self, peer: Peer) -> None:
        self._peer = peer
        self._framer = Framer()
        self._echoes = Echoes()
        self._work_mode = 0
        self._tests: set[bytes] = set()  # our link tests that await their echo
        self._resent: dict[int, int] = {}  # by AFN, the FCB of a resend that awaits confirmation
        self._pieces: dict[int, bytes] = {}
        self._last_split: dict[int, bytes] = {}  # the pieces of the last whole command
        self._count = 0
        self._gathered: dict[str, RealtimeAnswer | HistoryAnswer] = {}  # by the request's token
        self._served: str | None = None  # the token of the last request that got frames

    def feed(self, data: bytes, now: float) -> list[TerminalEvent]:
        events: list[TerminalEvent] = []
        for raw in self._framer.feed_eagerly(data):
            events += [raw] if isinstance(raw, Rejected) else self._take(raw, now)
        return events

    def login(self, now: float) -> bytes:
        return self._test(LOGIN)

    def heartbeat(self, now: float) -> bytes:
        return self._test(KEEP_ALIVE)

    def logout(self, now: float) -> bytes:
        return self._test(LOGOUT)

    def answers(self, request: Request, record: Record) -> bool:
        """Whether a `get_history` asks for this record."""
        return HistoryAnswer(self._peer, request.frame).place(record) is not None

    def report(self, record: Record, now: float, asked: Request | None = None) -> Report:
        """Records for `get_realtime` and `get_history` give no frames yet: `finish` sends them as one."""
        if asked and (answer := self._answer_to(asked)):
            return Report([], answer.add(record))
        frames, omitted = report_frames(self._peer, record, now, self._work_mode)
        return Report(self._expect([piece for frame in frames for piece in split(frame)], asked), omitted)

    def why_unsupported(self, record: Record) -> str | None:
        return None  # `answers` goes by the time alone, and `report` gives the reason

    def file(self, name: str, content: bytes, now: float, asked: Request | None = None) -> Report:
        if not content.startswith((b"\xff\xd8\xff", b"BM")):
            raise UnsupportedRecord("SZY206 carries no file but a JPEG or BMP image")
        return self.image(content, asked)

    def image(self, data: bytes, asked: Request | None = None) -> Report:
        """The pieces of a JPEG or BMP file. A `file` record names its bytes but does not hold them."""
        starts = range(0, len(data), IMAGE_UNIT)
        if not 0 < len(starts) <= MAX_PIECES:
            raise UnsupportedRecord(f"an image must hold from 1 byte to {MAX_PIECES} KiB")
        frames = []
        for index, start in enumerate(starts):
            piece = data[start : start + IMAGE_UNIT]
            body = len(piece).to_bytes(2, "little") + piece
            frames.append(Frame(self._peer.settings.id, IMAGE, body, up=True, divs=len(starts) - index))
        return Report(self._expect(frames, asked))

    def resend(self, frame: Outgoing, now: float) -> Outgoing:
        sent = unpack(frame.data)
        self._resent[sent.afn] = fcb = (sent.fcb - 1) % 4
        return Outgoing(replace(sent, fcb=fcb).encode(), frame.token)

    def accept(self, request: Request, now: float) -> bytes:
        return b""

    def refuse(self, request: Request, now: float) -> bytes:
        return self.finish(request, now, "failed")

    def finish(self, request: Request, now: float, outcome: Outcome, result: Mapping[str, Any] | None = None) -> bytes:
        """A confirmed change of address, password or work mode takes effect here."""
        frame: Frame = request.frame
        answer = self._answer_to(request)
        self._gathered.pop(request.token, None)
        if outcome not in ("succeeded", "no-data") and frame.afn in (REALTIME, HISTORY, IMAGE, UNCONFIRMED):
            body = None
        elif answer:
            body = answer.body(self._work_mode)
        elif frame.afn in (IMAGE, UNCONFIRMED):  # these two get an answer only to say that there is nothing
            nothing = bytes(2) if frame.afn == IMAGE else frame.body
            body = None if self._served == request.token else nothing
        else:
            body = answer_body(self._peer, request, now, outcome == "succeeded", result or {})
            if outcome == "succeeded":
                self._apply(request)
        if body is None or is_broadcast(frame.station):
            return b""
        try:
            return b"".join(piece.encode() for piece in split(replace(frame, body=body, up=True)))
        except ValueError as error:
            raise CommandError(f"the answer is too long: {error}") from None

    def _apply(self, request: Request) -> None:
        name, body = request.command.name, request.frame.body
        if name == "set_work_mode":
            self._work_mode = body[0]
        elif name == "set_address":
            self._peer.settings = replace(self._peer.settings, id=body[:5].hex().upper())
        elif name == "set_password":
            self._peer.settings = replace(self._peer.settings, pw=body[:2].hex().upper())

    def _answer_to(self, request: Request) -> RealtimeAnswer | HistoryAnswer | None:
        frame: Frame = request.frame
        if frame.afn in (REALTIME, HISTORY) and request.token not in self._gathered:
            if len(self._gathered) >= _MAX_OPEN_REQUESTS:
                del self._gathered[next(iter(self._gathered))]
            self._gathered[request.token] = (
                RealtimeAnswer(self._peer, frame) if frame.afn == REALTIME else HistoryAnswer(self._peer, frame)
            )
        return self._gathered.get(request.token)

    def _test(self, test: bytes) -> bytes:
        self._tests.add(test)
        return Frame(self._peer.settings.id, LINK_TEST, test, up=True).encode()

    def _expect(self, frames: list[Frame], asked: Request | None) -> list[Outgoing]:
        if asked:
            self._served = asked.token
        return [Outgoing(frame.encode(), f"{frame.afn:02X}") for frame in frames]

    def _take(self, raw: bytes, now: float) -> list[TerminalEvent]:
        frame = unpack(raw)
        if frame.up:
            return [
                Rejected("wrong-direction", "Bit 7 of C is set, so this frame is a terminal's.", raw, frame.station)
            ]
        if frame.station == broadcast_address(self._peer.settings.id) and frame.divs is None:
            return self._take_request(frame, raw, now)
        if frame.station != self._peer.settings.id:
            return [Rejected("wrong-station", f"The frame is for station {frame.station}.", raw, frame.station)]
        if frame.afn == LINK_TEST:
            return self._take_test(frame, now)
        is_image_ack = frame.afn == IMAGE and (frame.fcb == 0 or frame.divs is not None)
        if is_image_ack or frame.afn in REPORTS[self._peer.settings.edition]:
            return self._take_confirmation(frame)
        if frame.divs is not None:
            return self._take_piece(frame, raw, now)
        return self._take_request(frame, raw, now)

    def _take_test(self, frame: Frame, now: float) -> list[TerminalEvent]:
        test = frame.body[:1]
        if test in self._tests or test not in (LOGIN, LOGOUT, KEEP_ALIVE):  # some centres echo 00
            self._tests.discard(test)
            return []
        echo = self._echoes.answer(frame, now)
        return [Answer(echo)] if echo else []

    def _take_confirmation(self, frame: Frame) -> list[TerminalEvent]:
        if frame.afn != IMAGE and frame.body and frame.body[0] < len(WORK_MODES):
            self._work_mode = frame.body[0]
        # A lower FCB than we sent confirms an earlier frame's resend. Some centres always send 0.
        if 0 < frame.fcb < self._resent.get(frame.afn, FIRST_TRY):
            return []
        self._resent.pop(frame.afn, None)
        return [Acknowledged(f"{frame.afn:02X}")]

    def _take_piece(self, frame: Frame, raw: bytes, now: float) -> list[TerminalEvent]:
        if not frame.body or not frame.divs:  # the centre confirms a piece of our answer
            return []
        self._pieces = {divs: body for divs, body in self._pieces.items() if divs > frame.divs}
        self._pieces[frame.divs] = frame.body
        if frame.divs > 1:
            return [Answer(replace(frame, body=b"", up=True).encode())]
        pieces, self._pieces = self._pieces, {}
        if pieces == {1: self._last_split.get(1)}:  # our answer was lost, and the centre resends only its last piece
            pieces = self._last_split
        if len(pieces) != max(pieces):
            return [Rejected("bad-split", "Pieces of the command never came.", raw, frame.station)]
        self._last_split = pieces
        return self._take_request(replace(frame, body=b"".join(pieces.values()), divs=None), raw, now)

    def _take_request(self, frame: Frame, raw: bytes, now: float) -> list[TerminalEvent]:
        try:
            spec, params = parse_request(self._peer, frame, now)
        except FrameError as error:
            return [Rejected(error.reason, str(error), raw, frame.station)]
        return [Request(spec, params, self._token(frame, repr((spec.name, params)), now), frame)]

    def _token(self, frame: Frame, request: str, now: float) -> str:
        """A resend has a lower FCB. The last request is kept with the peer, as it may come on a new connection."""
        learnt, content = Szy206Learnt(self._peer.learnt), blake2b(request.encode(), digest_size=8).hexdigest()
        self._count += 1
        token = f"{frame.afn:02X}-{int(now * 1000)}-{self._count}"
        last = learnt.last_request
        if last and content == last.digest and frame.fcb < last.fcb and abs(now - last.time) < _REPEAT_WINDOW:
            token = last.token
        learnt.last_request = Asked(content, frame.fcb, now, token)
        return token
