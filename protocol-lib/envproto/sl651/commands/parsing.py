"""Reads a command or its answer by the table's rows."""

from datetime import datetime, tzinfo
from typing import Any

from envproto.binary.bits import FieldError
from envproto.sl651.codec.body import reader_of
from envproto.sl651.codec.frame import Frame
from envproto.sl651.codec.vocabulary import ADDRESS
from envproto.sl651.commands.table import BY_FUNCTION, GET_TIME, SET_TIME, Row


def read_head(frame: Frame, zone: tzinfo) -> tuple[int, datetime | None]:
    """The serial number and the send time, or 0 and None where the frame has none."""
    if frame.is_later_packet:
        return 0, None
    try:
        return reader_of(frame.body, frame.ascii, zone).head()
    except FieldError:
        return 0, None


def after_head(frame: Frame) -> bytes:
    """The body without what a resend may change."""
    return frame.body if frame.is_later_packet else frame.body[16 if frame.ascii else 8 :]


def read_request(frame: Frame, zone: tzinfo) -> tuple[Row, dict[str, Any]]:
    """The command and its values. Raises `FieldError`."""
    rows, reader = BY_FUNCTION.get(frame.function), reader_of(frame.body, frame.ascii, zone)
    if not rows:
        raise FieldError("the standard has no such command")
    _, sent = reader.head()
    values = rows[0].request.read(reader) | _clock(frame.function == SET_TIME, sent)
    for row in rows:
        if row.fixed and row.fixed == values:
            return row, {}
        if not row.fixed and (len(rows) == 1 or values.keys() <= set(row.spec.params.__struct_fields__)):
            return row, values
    raise FieldError("its parameters are not those of one command")


def read_answer(frame: Frame, zone: tzinfo) -> dict[str, Any]:
    """The values of an answer that holds no records. Raises `FieldError`."""
    layout, reader = BY_FUNCTION[frame.function][0].answer, reader_of(frame.body, frame.ascii, zone)
    assert layout
    _, sent = reader.head()
    if reader.element()[0] != ADDRESS:
        raise FieldError("the address is missing")
    reader.octets(5)
    return layout.read(reader) | _clock(frame.function in (SET_TIME, GET_TIME), sent)


def _clock(is_meant: bool, sent: datetime | None) -> dict[str, Any]:
    """The commands about the clock have no field for it but the send time."""
    if is_meant and sent is None:
        raise FieldError("the send time is no valid time")
    return {"time": sent.isoformat()} if is_meant and sent else {}
