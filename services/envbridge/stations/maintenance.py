"""A station's `maintenance` setting, applied to readings that did not come over Modbus."""

from datetime import timedelta

import msgspec

from envbridge.config.stations import Station
from envbridge.store import Store
from envbridge.store.state.tables import Table, key
from envproto.codes import find
from envproto.codes.labels import meant_code
from envproto.modbus.instrument import state_flags
from envproto.protocols import PROTOCOLS
from envproto.record import Period, Record
from envproto.statistics import SOURCE_KIND, Statistic

LONGEST_MINUTE = timedelta(minutes=30)
"""The longest period of a minute record that we make."""

_MEASURED = frozenset({"realtime", *SOURCE_KIND})


class Outage(msgspec.Struct):
    """The times of the first and last reading that came while a code was out of service."""

    code: str
    flag: str
    first: int
    last: int


def service_flags(station: Station) -> dict[str, str]:
    """The flag of each code that is out of service."""
    flags = state_flags("ambient-air" if station.is_ambient_air else None)
    return {code: flags[state] for code, state in station.maintenance.items()}


def flag_on_arrival(record: Record, station: Station | None) -> Record:
    """Flags a row or an ingested record. Its id is kept, so a repeat is recognised after `maintenance` changes."""
    if station and station.maintenance and record.kind in _MEASURED:
        _put_flags(record, list(service_flags(station).items()))
    return record


def from_frame(record: Record) -> bool:
    """Whether it came in a station's frame. Our statistics of such records differ in having no `code`."""
    return record.protocol in PROTOCOLS and (record.kind == "realtime" or record.code is not None)


def flagged(record: Record, outages: list[Outage]) -> Record:
    """Flags the readings of a station's own record whose time lies in an outage."""
    if outages and from_frame(record):
        moment = int(record.time.timestamp() * 1000)
        _put_flags(record, [(each.code, each.flag) for each in outages if each.first <= moment <= each.last])
    return record


def _put_flags(record: Record, marks: list[tuple[str, str]]) -> None:
    """Flags the readings of each code, however it is spelt. A code's own mark wins over `*`, as in a poll."""
    for code, flag in sorted(marks, key=lambda mark: mark[0] != "*"):
        for sent, reading in record.values.items():
            row = find(meant_code(sent, reading, record.st), record.st)
            if code in ("*", sent) or (row and code in (row.code, row.legacy, row.name)):
                reading["Flag"] = flag


def outage_table(store: Store, kind: Statistic = "minute") -> Table[list[Outage]]:
    """The outages in each period of one kind, by `outage_key`. They are written before the period's record."""
    return store.table("outages" if kind == "minute" else f"{kind}-outages", list[Outage])


def outage_key(station: str, start: float) -> str:
    return key(station, f"{int(start):012}")


async def outages_during(store: Store, station: str, period: Period) -> list[Outage]:
    """The outages that may overlap `period`, which must be no longer than LONGEST_MINUTE."""
    after = outage_key(station, (period.start - LONGEST_MINUTE).timestamp())
    page = await outage_table(store).page(key(station, ""), after, 2 * LONGEST_MINUTE // timedelta(minutes=1))
    return [outage for _, outages in page for outage in outages]
