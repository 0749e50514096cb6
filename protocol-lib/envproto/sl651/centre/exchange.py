"""The centre's side of one command: its frame, and what the answer means."""

import re
from datetime import datetime, timedelta
from typing import Any

from msgspec.structs import replace

from envproto.binary.bits import FieldError
from envproto.binary.fields import FieldContext, with_defaults
from envproto.commands import CommandError, Params, Progress
from envproto.events import Received
from envproto.record import Record
from envproto.sl651.centre.loops import note_command
from envproto.sl651.centre.records import make_records
from envproto.sl651.codec.body import Writer, writer_of
from envproto.sl651.codec.frame import ENQ, ETB, Frame
from envproto.sl651.codec.learnt import PasswordChange, Sl651Learnt
from envproto.sl651.codec.vocabulary import SERIES_STEP, sample_size
from envproto.sl651.commands import layouts, table
from envproto.sl651.commands.masking import masked, shown_body
from envproto.sl651.commands.parsing import read_answer, read_request
from envproto.sl651.commands.reports import MAX_SAMPLES
from envproto.sl651.commands.table import Raw, Row
from envproto.station import Peer

_MAX_ANSWER = 2**20
_SOME_TIME = 1_700_000_000.0


def open_exchange(peer: Peer, command: str, params: Params) -> "Exchange":
    row = table.ROWS.get(command)
    try:
        if isinstance(params, Raw) and command == "raw":
            exchange: Exchange = RawExchange(peer, params)
        elif row:
            kind = History if row.function == table.HISTORY else Query if row.answer is None else Command
            exchange = kind(peer, row, with_defaults(params) | row.fixed)
        else:
            raise CommandError(f"SL 651 has no command `{command}`")
        exchange.frame(_SOME_TIME).encode()  # whatever cannot be sent is refused now
    except ValueError as error:
        raise CommandError(str(error)) from None
    return exchange


class Exchange:
    """What all commands share. An answer has the terminal's own serial number, so it is known by its function."""

    def __init__(self, peer: Peer, function: int) -> None:
        self.peer, self.function = peer, function
        self.learnt = learnt = Sl651Learnt(peer.learnt)
        self.address = learnt.header_address or peer.settings.id
        self.password = (learnt.header_password or peer.settings.password or "0000").upper()
        if not re.fullmatch("[0-9A-F]{10}", self.address):
            raise CommandError("an SL 651 station's id must be 10 upper-case hex digits")
        if not re.fullmatch("[0-9A-F]{4}", self.password):
            raise CommandError("an SL 651 station's password must be 4 hex digits")
        self.sent: Frame | None = None
        self.now = 0.0
        self._packets: dict[int, bytes] = {}

    def write(self, writer: Writer) -> None:
        raise NotImplementedError

    def read(self, frame: Frame, records: list[Record]) -> Progress:
        """What a whole message means. Unless it ends in ETB, it is the last."""
        raise NotImplementedError

    def send_time(self, now: float) -> datetime:
        return datetime.fromtimestamp(now, self.peer.zone)

    def frame(self, now: float) -> Frame:
        is_ascii, centre = self.learnt.header_encoding == "ascii", int(self.learnt.header_centre, 16)
        writer = writer_of(0, self.send_time(now), is_ascii)  # a terminal takes any other serial for a confirmation
        self.write(writer)
        return Frame(self.address, self.function, bytes(writer.data), ENQ, False, centre, self.password, is_ascii)

    def request(self, now: float) -> bytes:
        note_command(self.peer)
        self.sent, self.now = self.frame(now), now
        return self.sent.encode()

    def take(self, message: Received) -> Progress | None:
        frame: Frame = message.frame
        if frame.function != self.function or not self.sent:
            return None
        if frame.packet is None:
            if message.part:  # an image in one frame
                return Progress("succeeded")
            return self.read(frame, message.records)
        is_image = self.function == table.IMAGE
        self._packets[frame.packet.number] = b"" if is_image else frame.body
        if sum(map(len, self._packets.values())) > _MAX_ANSWER:
            return Progress("failed", error=f"The terminal's answer is longer than {_MAX_ANSWER:,} bytes.")
        numbers = range(1, frame.packet.total + 1)
        if len(self._packets) < len(numbers) or not all(number in self._packets for number in numbers):
            return Progress("accepted", error="Packets of the terminal's answer never came.")
        if is_image:
            return Progress("succeeded")
        whole = replace(frame, body=b"".join(self._packets[number] for number in numbers), packet=None, ending=ENQ)
        return self.read(whole, make_records(self.peer, whole, self.now))


class RawExchange(Exchange):
    """`raw`: any function, with its data and answer in hex."""

    def __init__(self, peer: Peer, params: Raw) -> None:
        super().__init__(peer, int(params.code, 16))
        try:
            self._data = bytes.fromhex(params.data)
        except ValueError:
            raise CommandError("`data` must be pairs of hex digits") from None

    def write(self, writer: Writer) -> None:
        writer.verbatim(self._data)

    def read(self, frame: Frame, records: list[Record]) -> Progress:
        return Progress("succeeded", {"code": f"{self.function:02X}", "answer": shown_body(frame)})


class Command(Exchange):
    """A command whose answer has a fixed layout. Values that it repeats must match the request."""

    def __init__(self, peer: Peer, row: Row, values: dict[str, Any]) -> None:
        super().__init__(peer, row.function)
        self.row, self.values = row, values
        self._result: dict[str, Any] = {}
        if row.request is layouts.PARAMETERS and all(value is None for value in values.values()):
            raise CommandError("give at least one parameter")

    def local(self, time: datetime) -> datetime:
        return FieldContext(self.peer.zone, None).local(time)

    def send_time(self, now: float) -> datetime:
        return self.local(time) if (time := self.values.get("time")) else super().send_time(now)

    def write(self, writer: Writer) -> None:
        self.row.request.write(writer, {"old_password": self.password} | self.values)

    def request(self, now: float) -> bytes:
        if new := self.values.get("password"):
            self.learnt.password_change = PasswordChange(self.password, new.upper())
        return super().request(now)

    def read(self, frame: Frame, records: list[Record]) -> Progress:
        assert self.sent
        try:
            self._result |= read_answer(frame, self.peer.zone)
        except FieldError:
            return self._unclear("The terminal's answer does not have the standard's layout.")
        result = self._result
        if frame.ending == ETB:
            return Progress("accepted")
        asked = read_request(self.sent, self.peer.zone)[1] | self.row.fixed
        # An answer has the clock as it runs on, and the terminal's own number of pumps.
        if any(result.get(name, value) != value for name, value in asked.items() if name not in ("time", "count")):
            return self._unclear("The terminal answered with other values than those sent.")
        if self.row.request is layouts.PARAMETERS and (left := asked.keys() - result.keys()) and result:
            return Progress("failed", masked(result), f"The terminal's answer leaves out {', '.join(sorted(left))}.")
        return Progress("succeeded", masked(result) or None, settings=self._changed(asked))

    def _changed(self, asked: dict[str, Any]) -> dict[str, Any]:
        """The settings of ours that the terminal has just changed. The next command must use them."""
        if "password" in asked:
            self.learnt.header_password = asked["password"]
        names = {"password": "password", "address": "id"}
        return {setting: asked[name] for name, setting in names.items() if name in asked}

    def _unclear(self, error: str) -> Progress:
        """A command that acts is not failed: this may be a report that crossed it, and a pump may start anyway."""
        result, self._result = masked(self._result) or None, {}
        return Progress("accepted" if self.row.effect == "acts" else "failed", result, error)


class Query(Command):
    """A command whose answer becomes records."""

    _has_data = False

    def read(self, frame: Frame, records: list[Record]) -> Progress:
        for record in records:
            has_value = any(each["Rtd"] is not None or "state" in each for each in record.values.values())
            self._has_data |= has_value or bool(record.flags or (record.fields or {}).get("text"))
        if frame.ending == ETB:
            return Progress("accepted")
        problems = [record.fields["problem"] for record in records if record.fields and "problem" in record.fields]
        if problems and not self._has_data:
            return Progress("failed", error=f"The terminal's answer cannot be read: {problems[0]}.")
        return Progress("succeeded", no_data=not self._has_data)


class History(Query):
    """`get_history`, which asks for one element and for whole hours."""

    def __init__(self, peer: Peer, row: Row, values: dict[str, Any]) -> None:
        super().__init__(peer, row, values)
        start, end = self.local(values["from"]), self.local(values["to"])
        element, step = values["element"] or self.learnt.main_element or "DRP", values["step"]
        if sample_size(element) and step != SERIES_STEP:
            raise CommandError(f"`step` must be {SERIES_STEP} for {element}")
        most = timedelta(minutes=step * MAX_SAMPLES) - timedelta(hours=3)
        if not timedelta(0) <= end - start <= most:
            raise CommandError(f"`to` must be from 0 to {most.days} days after `from`, at that `step`")
        # A frame holds whole hours, so the end is rounded up. Most terminals begin one step after the start.
        hour = timedelta(hours=1, microseconds=-1)
        self.values |= {"element": element, "from": start, "to": max(end, start + timedelta(seconds=1)) + hour}
