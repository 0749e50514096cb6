"""Records as CSV that Excel opens as it is: a row for each code, with no cell that Excel would run or reformat."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import AsyncIterator, Iterator, Sequence
from datetime import MAXYEAR, MINYEAR, datetime, tzinfo

import msgspec

from envbridge.stations.series import stamped_at_end
from envbridge.stations.times import DAY, SECOND
from envbridge.store.log.history import History, decode
from envbridge.store.types import FOREVER
from envbridge.tasks import paced
from envbridge.text import printable
from envproto.record import STATISTIC_KINDS, Kind, Record

_FIGURES = ("name", "unit", "Rtd", "Min", "Avg", "Max", "Cou", "cou_unit", "Flag")
_DETAILS = ("flags", "derived", "fields", "items", "file", "warnings", "partial")
_PLACE = ("station", "kind", "time", "utc_offset", "period_start", "period_end", "device", "code")
_CONVERTED = ("ZsRtd", "ZsMin", "ZsAvg", "ZsMax", "ZsCou", "ZsFlag")
"""They stay in `other` too, where released programs read them."""
HEADER = (*_PLACE, *_FIGURES, "other", "details", "received", "id", "current_code", *_CONVERTED)

_CHUNK = 2**16
_NUMBER_LIKE = re.compile(r"[\d.][\d.,:/ eE+%-]*")


async def csv_chunks(
    history: History,
    station: str,
    zone: tzinfo,
    kinds: Sequence[Kind],
    first: int,
    last: int,
    code: str | None = None,
    device: str | None = None,
) -> AsyncIterator[bytes]:
    """With a `code`, as it was sent, or a `device`, only the rows that have it.

    All times are in `zone`, as in the range and the reports, even if a record was stored under another.
    """
    yield codecs.BOM_UTF8 + f"{','.join(HEADER)}\r\n".encode()  # without the mark, Excel takes the file for GBK
    text = io.StringIO()
    # Quoted, so that a program that also splits at `;` finds no formula in the middle of a cell.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    async for record in _records(history, station, kinds, first, last):
        if device not in (None, record.device) or (code is not None and code not in record.values):
            continue
        if code is not None:
            record.values = {code: record.values[code]}
        async for row in paced(_rows(record, zone)):
            writer.writerow(map(_cell, row))
            if text.tell() >= _CHUNK:
                yield text.getvalue().encode()
                text.seek(0)
                text.truncate()
    yield text.getvalue().encode()


async def _records(
    history: History, station: str, kinds: Sequence[Kind], first: int, last: int
) -> AsyncIterator[Record]:
    """A statistic that is stamped at its end is in the range if its period starts there."""
    async for page in history.pages(station, kinds, first, last):
        async for record in paced(map(decode, page)):
            if not stamped_at_end(record) or _starts_in(record, first, last):
                yield record
    statistics = [kind for kind in kinds if kind in STATISTIC_KINDS]
    async for page in history.pages(station, statistics, last + 1, min(last + 2 * DAY, FOREVER)):
        async for record in paced(map(decode, page)):
            if stamped_at_end(record) and _starts_in(record, first, last):
                yield record


def _starts_in(record: Record, first: int, last: int) -> bool:
    return record.period is not None and first <= record.period.start.timestamp() * SECOND <= last


def _rows(record: Record, zone: tzinfo) -> Iterator[list[object]]:
    def local(moment: datetime) -> datetime:
        return moment if moment.year in (MINYEAR, MAXYEAR) else moment.astimezone(zone)  # which could overflow there

    time, received = local(record.time), local(record.received)
    offset = time.utcoffset()
    period = (local(record.period.start), local(record.period.end)) if record.period else (None, None)
    start = [record.station, record.kind, time, offset.total_seconds() / 3600 if offset else 0, *period]
    details = _json({name: value for name in _DETAILS if (value := getattr(record, name))})
    for code, reading in (record.values or {"": {}}).items():
        other = _json({name: value for name, value in reading.items() if name not in _FIGURES})
        row = [*start, record.device, code, *map(reading.get, _FIGURES), other, details, received, record.id]
        yield [*row, reading.get("code", code), *map(reading.get, _CONVERTED)]
        details = ""  # once for a record


def _json(table: dict[str, object]) -> str:
    return msgspec.json.encode(table).decode() if table else ""


def _cell(value: object) -> object:
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M:%S}"
    if not isinstance(value, str):
        return value
    text = printable(value)
    if unicodedata.normalize("NFKC", text).lstrip().startswith(("=", "+", "-", "@")):
        return f"'{text}"
    # The tab keeps 011 from becoming 11, and an MN from becoming 8.88E+13.
    return f"{text}\t" if _NUMBER_LIKE.fullmatch(text) else text
