"""A station whose instruments we poll ourselves, as one centre is to see it."""

from collections.abc import AsyncIterator

from msgspec.structs import replace

from envbridge.app.context import Context
from envbridge.config import Config
from envbridge.config.centres import Centre
from envbridge.config.devices import Device
from envbridge.stations.maintenance import from_frame
from envbridge.store.log.history import decode
from envbridge.uplink.rounds import MAX_SKEW, RELAYED, Instruments, Rounds, is_poll, merged
from envproto.protocols import PROTOCOLS
from envproto.readings import DECIMALS
from envproto.record import STATISTIC_KINDS, Reading, Record
from envproto.statistics.realtime import standardised
from envproto.statistics.series import LATE

_PLAIN = frozenset({"Rtd", "ZsRtd", "Flag", "ZsFlag", "EFlag", "SampleTime"})
_MERGED_DIALECTS = ("2005", "2017", "surface-water")
"""Those whose flags mean what a poll's do."""


class Hut:
    """Completes, converts and rounds what we measured or computed. What a station sent itself passes unchanged."""

    def __init__(self, context: Context, centre: Centre, station: str) -> None:
        self._context, self._centre, self._station = context, centre, station
        self._config: Config | None = None
        self._devices: list[Device] = []
        self._lines = 0
        self._last: dict[str | None, Record] = {}

    def _follow_reload(self) -> None:
        if self._config is not self._context.config:
            self._config = self._context.config
            self._devices = [each for each in self._config.devices if each.station == self._station]
            own = [each for each in self._config.listeners if each.station == self._station]
            self._lines = sum(each.protocol in PROTOCOLS for each in own)

    @property
    def devices(self) -> list[Device]:
        self._follow_reload()
        return self._devices

    @property
    def instruments(self) -> Instruments:
        self._follow_reload()
        return Instruments(self.intervals, self._lines)

    @property
    def merges(self) -> bool:
        self._follow_reload()
        return self._centre.merge and len(self._devices) + self._lines > 1

    @property
    def intervals(self) -> dict[str, float]:
        return {each.label: each.interval for each in self.devices}

    def is_part(self, record: Record) -> bool:
        """Whether it is one instrument's share of a merged frame."""
        if not self.merges:
            return False
        if is_poll(record):
            return record.device is not None or len(self._devices) == 1
        return bool(self._lines) and _is_plain_and_current(record)

    def is_merged(self, record: Record) -> bool:
        return self.merges and is_poll(record) and record.device is None

    def is_computed(self, record: Record) -> bool:
        """Whether it is one of our statistics. A station's own has a `code`, and an instrument's a `device`."""
        station = self._context.registry.stations.get(self._station)
        ours = record.kind in STATISTIC_KINDS and record.code is None and record.device is None
        return bool(ours and station and station.statistics)

    def remember(self, part: Record) -> None:
        """Spares a later frame the history query for this instrument, which would make the store sync."""
        if is_poll(part):
            self._last[part.device or self._devices[0].label] = part

    async def merge(self, records: AsyncIterator[Record]) -> AsyncIterator[Record]:
        """Stored records in order of time, with each round of polls as one."""
        rounds: Rounds[None] = Rounds()
        async for record in records:
            if not self.is_part(record):
                yield record
                continue
            for whole, _ in rounds.add(record, None, self.instruments):
                yield whole
        if rounds.open:
            yield rounds.close()[0]

    def newest(self, latest: list[Record]) -> list[Record]:
        """Each instrument's latest record, with those that are parts as one. `prepare` adds the other polls."""
        parts = sorted(filter(self.is_part, latest), key=lambda each: each.received)
        if not parts:
            return latest
        polls = sorted(filter(is_poll, parts), key=lambda each: each.time)
        heard = [each for each in parts if (parts[-1].received - each.received).total_seconds() <= MAX_SKEW]
        whole = merged([*(each for each in heard if not is_poll(each)), *polls[-1:]])
        return [whole, *(each for each in latest if each not in polls and each not in heard)]

    async def prepare(self, record: Record) -> Record:
        """The record as a data logger would send it."""
        station = self._context.registry.stations.get(self._station)
        options = station.statistics if station and record.kind == "realtime" and not from_frame(record) else None
        is_stack = options is not None and options.method == "flue-gas"
        others = await self._others(record) if is_stack or self.is_merged(record) else {}
        if self.is_merged(record):
            record = replace(record, values=self._in_order(others | record.values))
        if options and is_stack:
            record = standardised(record, others, options)
        if is_stack or record.protocol == "modbus" or self.is_computed(record):
            values = {code: self._rounded(code, each, is_stack) for code, each in record.values.items()}
            record = replace(record, values=values)
        return record

    async def _others(self, record: Record) -> dict[str, Reading]:
        """The readings in force of the instruments that the record has nothing from, such as a slower one."""
        found: dict[str, Reading] = {}
        for device in self.devices:
            is_absent = record.values.keys().isdisjoint(device.instrument.codes)
            if is_absent and (last := await self._in_force(device, record.time.timestamp())):
                found |= last.values
        return found

    async def _in_force(self, device: Device, time: float) -> Record | None:
        last = self._last.get(device.label)
        if last and 0 <= time - last.time.timestamp() < device.interval:
            return last
        # A poll of the same round may be stamped a moment later. It counts only if there is none before.
        start, end = time - device.interval * LATE - device.timeout, time + min(self.intervals.values()) / 2
        last = None
        pages = self._context.store.history.pages(self._station, ["realtime"], int(start * 1000), int(end * 1000))
        async for page in pages:
            for each in map(decode, page):
                is_its = is_poll(each) and each.device in (device.label, None)
                if is_its and (last is None or each.time.timestamp() <= time):
                    last = self._last[device.label] = each
        return last

    def _in_order(self, values: dict[str, Reading]) -> dict[str, Reading]:
        """As configured, whichever instrument answered first."""
        configured = [code for device in self.devices for code in device.instrument.codes if code in values]
        return {code: values[code] for code in (*configured, *values)}

    def _rounded(self, code: str, reading: Reading, is_converted: bool) -> Reading:
        """Marks the reading for rounding, which must follow the conversion to the centre's unit."""
        reading = dict(reading)
        if reading.pop(RELAYED, None) and not is_converted:
            return reading
        given, marks = self._centre.decimals, {}
        for label, ending in zip(DECIMALS, ("", "-Cou"), strict=True):
            keys = [f"{name}{ending}" for name in (code, reading.get("code"), reading.get("name"), "*")]
            marks[label] = next((given[key] for key in keys if key in given), None)
        return reading | marks


def _is_plain_and_current(record: Record) -> bool:
    """Whether an analyser's frame holds only readings of this moment, so that merging loses nothing of it."""
    known = all(
        "name" in each and _PLAIN.issuperset(key for key in each if key[:1].isupper())
        for each in record.values.values()
    )
    is_plain = record.values and known and not (record.items or record.fields or record.partial)
    is_current = abs((record.received - record.time).total_seconds()) < MAX_SKEW
    return bool(record.kind == "realtime" and record.dialect in _MERGED_DIALECTS and is_plain and is_current)
