"""The centre's side of one command: its frame, its resends, and what the answer means."""

from datetime import datetime, timedelta
from typing import Any

import msgspec

from envproto.binary.fields import FieldContext, with_defaults
from envproto.commands import CommandError, Params, Progress, complete_times
from envproto.events import Received
from envproto.station import Peer
from envproto.szy206.centre.records import make_records
from envproto.szy206.codec.addresses import broadcast_address, is_broadcast
from envproto.szy206.codec.frame import FIRST_TRY, Frame, split
from envproto.szy206.codec.learnt import Szy206Learnt
from envproto.szy206.codec.quantities import COMBINED
from envproto.szy206.codec.times import write_tp
from envproto.szy206.commands import table
from envproto.szy206.commands.history import HEADER_SIZE, LONGEST
from envproto.szy206.commands.masking import shown_body
from envproto.szy206.commands.parsing import PW_SIZE, read_answer
from envproto.szy206.commands.table import Broadcast, Raw, Row, functions, rows

_CLOCK_SLACK = timedelta(minutes=1)
_NO_DATA = Progress("succeeded", no_data=True)
_SOME_TIME = 1_700_000_000.0


def open_exchange(peer: Peer, command: str, params: Params) -> "Exchange":
    row = rows(peer.settings.edition).get(command)
    try:
        if isinstance(params, Raw) and command == "raw":
            exchange: Exchange = RawExchange(peer, params)
        elif isinstance(params, Broadcast) and command == "broadcast":
            exchange = _open_broadcast(peer, params)
        elif row:
            exchange = _EXCHANGES.get(row.afn, Command)(peer, row, with_defaults(params))
        else:
            raise CommandError(f"SZY206 has no command `{command}`")
        split(exchange.frame(_SOME_TIME))  # whatever cannot be sent is refused now
    except ValueError as error:
        raise CommandError(str(error)) from None
    return exchange


def _open_broadcast(peer: Peer, params: Broadcast) -> "Exchange":
    allowed = {name: row for name, row in rows(peer.settings.edition).items() if row.may_broadcast}
    if (row := allowed.get(params.command)) is None:
        raise CommandError(f"`command` must be a setting: one of {', '.join(allowed)}")
    exchange = Command(peer, row, with_defaults(row.spec.parse(complete_times(params.params))))
    if (address := broadcast_address(exchange.address)) is None:
        raise CommandError("an address that starts with 00 names no region to broadcast to")
    exchange.address = address
    if len(split(exchange.frame(_SOME_TIME))) > 1:
        raise CommandError("a broadcast must fit one frame, as nobody would confirm its pieces")
    return exchange


def wire_password(peer: Peer) -> bytes:
    try:
        password = bytes.fromhex(peer.settings.pw or "0000")
    except ValueError:
        password = b""
    if len(password) != PW_SIZE:
        raise CommandError("the station's `pw` must be 4 hex digits")
    return password


class Exchange:
    """What all commands share: the FCB, PW and Tp, and a request or an answer that may go in pieces."""

    def __init__(self, peer: Peer, afn: int, secured: bool, function: int = 0) -> None:
        station = peer.settings.id
        if len(station) != 10 or station.strip("0123456789ABCDEF"):
            raise CommandError("an SZY206 station's id must be 10 upper-case hex digits")
        if is_broadcast(station):
            raise CommandError("this is a broadcast address: send the command `broadcast` to a station of the region")
        self.address = Szy206Learnt(peer.learnt).address or station
        self.peer, self.afn, self.function = peer, afn, function
        self.edition = peer.settings.edition
        self._secured = secured
        self._fcb = FIRST_TRY
        self._pieces: dict[int, bytes] = {}
        self._unsent: list[Frame] = []  # pieces of the request
        self.context = FieldContext(peer.zone, None)
        self.sent: list[bytes] = []

    def data(self, context: FieldContext) -> bytes:
        raise NotImplementedError

    def read(self, frame: Frame) -> Progress | None:
        """What a whole answer means."""
        raise NotImplementedError

    def frame(self, now: float) -> Frame:
        context = FieldContext(self.peer.zone, now)
        body = self.data(context)
        if self._secured:
            # With a limit, a terminal whose clock is wrong would drop the command that sets it.
            delay = 0 if self.afn == table.SET_TIME else self.peer.settings.tp_delay or 0
            body += wire_password(self.peer) + write_tp(context.local(), self.edition, delay)
        return Frame(self.address, self.afn, body, fcb=self._fcb, function=self.function)

    def request(self, now: float) -> bytes:
        """A resend starts again at the first piece: alone, the last piece could pass for a whole command."""
        frame, *self._unsent = split(self.frame(now))
        self.context = FieldContext(self.peer.zone, now)
        self.sent = [*self.sent[-3:], self.data(self.context)]
        self._fcb = max(0, self._fcb - 1)
        return frame.encode()

    def take(self, message: Received) -> Progress | None:
        frame: Frame = message.frame
        if frame.afn != self.afn or not self.sent:
            return None
        if self._unsent:
            return self._piece_confirmed(frame)
        if frame.divs is None:
            return self.read(frame)
        if not frame.body:  # it confirms our last piece, and its answer is still to come
            return None
        self._pieces[frame.divs] = frame.body
        if frame.divs > 1:
            return Progress("accepted")
        pieces, self._pieces = self._pieces, {}
        if len(pieces) != max(pieces):
            return self.incomplete()
        body = b"".join(pieces[divs] for divs in sorted(pieces, reverse=True))
        return self.read(msgspec.structs.replace(frame, body=body, divs=None))

    def _piece_confirmed(self, frame: Frame) -> Progress | None:
        """A confirmation repeats the piece's DIVS and FCB (§5.1.4.2), and may repeat its data as part of the answer."""
        if frame.divs != len(self._unsent) + 1 or frame.fcb not in (0, self._unsent[0].fcb):
            return None
        if frame.body:
            self._pieces[frame.divs] = frame.body
        return Progress("accepted", send_next=self._unsent.pop(0).encode())

    def incomplete(self) -> Progress:
        return Progress("failed", error="Pieces of the terminal's answer never came.")


class RawExchange(Exchange):
    """`raw`: any AFN, with its data and answer in hex."""

    def __init__(self, peer: Peer, params: Raw) -> None:
        super().__init__(peer, int(params.code, 16), params.secured, params.function)
        try:
            self._data = bytes.fromhex(params.data)
        except ValueError:
            raise CommandError("`data` must be pairs of hex digits") from None

    def data(self, context: FieldContext) -> bytes:
        return self._data

    def read(self, frame: Frame) -> Progress:
        answer = shown_body(frame, self.peer.settings)
        return Progress("succeeded", {"code": f"{self.afn:02X}", "function": frame.function, "answer": answer})


class Command(Exchange):
    """A command whose answer has a fixed layout. Values that it repeats must match the request."""

    def __init__(self, peer: Peer, row: Row, values: dict[str, Any]) -> None:
        super().__init__(peer, row.afn, row.secured)
        self.row, self.values = row, values
        self.prepare()

    def prepare(self) -> None:
        """Completes the values, for a command that needs it."""

    def data(self, context: FieldContext) -> bytes:
        return self.row.request.encode(self.values, context)

    def read(self, frame: Frame) -> Progress | None:
        answers = [values for values, _ in read_answer(self.row, frame.body, self.edition, self.context)]
        if not answers:
            return self._unclear("The terminal's answer does not have the standard's layout.")
        sent = [self.row.request.decode(data, self.context) for data in self.sent]
        result = next((answer for answer in answers if any(_agrees(each, answer) for each in sent)), None)
        if result is None:
            return self._unclear("The terminal answered with other values than those sent.")
        if not result.pop("done", True):
            return Progress("failed", error="The terminal did not carry the command out.")
        if "password" in result:
            return Progress("succeeded", settings={"pw": self.sent[-1].hex().upper()})
        moved = self.row.secured and "address" in result
        return Progress("succeeded", result or None, settings={"id": result["address"]} if moved else {})

    def _unclear(self, error: str) -> Progress:
        """For an unclear answer. A command that acts is not failed, since a pump may have started anyway."""
        return Progress("accepted" if self.row.effect == "acts" else "failed", error=error)

    def check_span(self) -> tuple[datetime, datetime]:
        start, end = (self.context.local(self.values[name]) for name in ("from", "to"))
        if not timedelta(0) <= end - start <= LONGEST:
            raise CommandError(f"`to` must be from 0 to {LONGEST.days} days after `from`")
        return start, end


def _agrees(sent: dict[str, Any], answer: dict[str, Any]) -> bool:
    if "time" in sent:  # a terminal may answer with its clock as it runs on
        return abs(datetime.fromisoformat(sent["time"]) - datetime.fromisoformat(answer["time"])) <= _CLOCK_SLACK
    return all(answer.get(name, value) == value for name, value in sent.items() if value is not None)


class LinkTest(Command):
    """`test_link`, which the terminal echoes."""

    def take(self, message: Received) -> Progress | None:
        if message.frame.afn != table.LINK_TEST or (message.reply and message.frame.body[:1] not in self.sent):
            return None  # the terminal's own test crossed ours
        message.reply = b""  # do not echo an echo
        return super().take(message)


class Realtime(Command):
    """`get_realtime`, whose answer becomes a record."""

    def prepare(self) -> None:
        name = self.values["quantity"] or _only_quantity(self.peer)
        self.function = functions(self.edition)[name] if name else COMBINED

    def read(self, frame: Frame) -> Progress | None:
        if frame.function not in (self.function, 0):
            return None
        if not frame.body:
            return _NO_DATA
        records, _ = make_records(self.peer, frame, self.context.now or 0)
        if records and records[0].kind == "other":
            problem = (records[0].fields or {})["problem"]
            return Progress("failed", error=f"The terminal's answer cannot be read: {problem}.")
        return Progress("succeeded") if records else _NO_DATA


class History(Realtime):
    """`get_history`, whose answer becomes a record for each stored sample."""

    def prepare(self) -> None:
        stored = self.row.request.fields[1].type.hint.__args__
        name = self.values["quantity"] or _only_quantity(self.peer)
        if name is None or name not in stored:
            raise CommandError(f"give `quantity`: one of {', '.join(stored)}")
        self.function = functions(self.edition)[name]
        start, end = self.check_span()
        # The query holds whole hours. The start is rounded down, and the end up.
        self.values |= {"quantity": name, "from": start, "to": end + timedelta(hours=1, microseconds=-1)}

    def read(self, frame: Frame) -> Progress | None:
        if len(frame.body) >= HEADER_SIZE and frame.body[0] >> 4 != self.sent[0][0] >> 4:
            return None
        return super().read(msgspec.structs.replace(frame, function=self.function))


class Unconfirmed(Command):
    """`get_unconfirmed`. The terminal resends its reports with no end mark, and answers only if it has none."""

    def prepare(self) -> None:
        self._start, self._end = self.check_span()

    def take(self, message: Received) -> Progress | None:
        if message.frame.afn in table.REPORTS[self.edition]:
            asked_for = any(self._start <= record.time < self._end for record in message.records)
            return Progress("succeeded") if asked_for else None
        progress = super().take(message)
        return _NO_DATA if progress and progress.status == "succeeded" else progress


class Image(Command):
    """`get_image`, whose answer comes in pieces."""

    _next: int | None = None
    _lost = False

    def take(self, message: Received) -> Progress | None:
        frame: Frame = message.frame
        if frame.afn != table.IMAGE:
            return None
        if message.part is None:
            return self._unclear("The image's length is wrong.") if message.records else _NO_DATA
        divs = frame.divs or 1
        self._lost |= self._next is not None and divs < self._next
        self._next = divs - 1
        if divs > 1:
            return Progress("accepted")
        return self.incomplete() if self._lost else Progress("succeeded")


def _only_quantity(peer: Peer) -> str | None:
    """The quantity that the terminal reports, if there is just one."""
    seen = Szy206Learnt(peer.learnt).functions
    return next((name for name, code in functions(peer.settings.edition).items() if f"{code:x}" == seen), None)


_EXCHANGES: dict[int, type[Command]] = {
    table.LINK_TEST: LinkTest,
    table.REALTIME: Realtime,
    table.HISTORY: History,
    table.UNCONFIRMED: Unconfirmed,
    table.IMAGE: Image,
}
