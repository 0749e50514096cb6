"""How a terminal checks a command, and what it answers."""

from collections.abc import Mapping
from typing import Any

from envproto.binary.bits import FieldError
from envproto.binary.fields import with_defaults
from envproto.commands import CommandError, CommandSpec, Params
from envproto.events import FrameError
from envproto.sl651.codec.body import Writer
from envproto.sl651.codec.frame import Frame
from envproto.sl651.commands import layouts, table
from envproto.sl651.commands.masking import MASK
from envproto.sl651.commands.parsing import after_head, read_request
from envproto.sl651.commands.reports import write_address
from envproto.sl651.station.uploads import HistoryAnswer
from envproto.station import Peer
from envproto.terminal import Request


def parse_request(peer: Peer, frame: Frame) -> tuple[CommandSpec, Params]:
    """Raises `FrameError`. A function outside the standard comes as `raw`."""
    if peer.settings.password and frame.password != peer.settings.password.upper():
        raise FrameError("wrong-password", "The command's password is not this station's.")
    if frame.function not in table.BY_FUNCTION:
        return table.RAW, table.Raw(code=f"{frame.function:02X}", data=after_head(frame).hex().upper())
    try:
        row, values = read_request(frame, peer.zone)
        params = row.spec.parse(values)
        if frame.function == table.HISTORY:
            HistoryAnswer(peer, with_defaults(params))  # refuses a range that is too long
    except (FieldError, CommandError) as error:
        raise FrameError("bad-command", f"Function {frame.function:02X} cannot be read: {error}.") from None
    return row.spec, params


def write_answer(writer: Writer, request: Request, result: Mapping[str, Any]) -> None:
    """An answer that holds no records. Without a result, it repeats the request. Raises `CommandError`."""
    row = table.ROWS.get(request.command.name)
    values = with_defaults(request.params) | {name: value for name, value in result.items() if value != MASK}
    try:
        if row is None or row.answer is None:
            return writer.verbatim(bytes.fromhex(values.get("answer", "")))
        if row.request is layouts.NAMES:
            values = {name: values.get(name) for name in values["names"]}
        write_address(writer, request.frame.station)
        return row.answer.write(writer, row.fixed | values)
    except (ValueError, TypeError, LookupError, OverflowError, AttributeError) as error:
        raise CommandError(f"the result does not fit the answer to {request.command.name}: {error!r}") from None
