"""Turns an instrument's register values into records."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import msgspec

from envbridge.app.context import Context
from envbridge.config.devices import Device
from envbridge.poller.modbus.reader import Scan
from envproto.builder import build_record, received_at
from envproto.codes.flags import NO_ANSWER
from envproto.modbus.instrument import DATA_TIME, Site, state_flags
from envproto.modbus.points import Group, Value
from envproto.record import Kind, Period, Reading, Record

_PLAUSIBLE = (31_536_000, 4_102_444_800)  # 1971 to 2099


class Recorder:
    """Makes the records of one instrument, under its station's current settings."""

    def __init__(self, context: Context, device: Device, named: bool) -> None:
        self._context = context
        self._station = device.station
        self._instrument = device.instrument
        self._device = device.label if named else None

    def now(self) -> datetime:
        """In the station's zone."""
        return received_at(self._context.clock(), self._context.registry.peer(self._station).zone)

    def moment(self, seconds: Value) -> datetime | None:
        """An instrument's Unix time, if it is plausible."""
        if isinstance(seconds, int | float) and _PLAUSIBLE[0] <= seconds < _PLAUSIBLE[1]:
            return self._local(seconds)
        return None

    def whole_hour(self, seconds: float) -> int:
        """The last full hour of the station's zone at or before that moment."""
        return int(self._local(seconds).replace(minute=0, second=0, microsecond=0).timestamp())

    def realtime(self, scan: Scan) -> Record | None:
        site = self._site()
        refused = dict.fromkeys(scan.refused)
        # A code whose value the instrument refuses is a fault to a centre, so it must not just vanish.
        blank = {name: None for name in refused if name in self._instrument.codes and self.is_logger}
        readings = self._instrument.readings("realtime", blank | scan.values, site)
        if not readings:
            return None
        warnings = self._instrument.flag(readings, refused | scan.values, site)
        warnings += [f"unreadable:{name}" for name in scan.refused]
        time = self.moment(scan.values.get(DATA_TIME))
        if time is None and DATA_TIME in self._instrument.points:
            warnings.append("bad-time")
        return self.record("realtime", readings, time, warnings=warnings or None)

    @property
    def is_logger(self) -> bool:
        """Whether its station has statistics or a centre, which must account for every code at every interval."""
        registry = self._context.registry
        station, centres = registry.stations.get(self._station), self._context.config.centres
        reported = (registry.selector(centre.stations).matches(self._station) for centre in centres)
        return bool(station and station.statistics) or any(reported)

    def lost(self) -> Record:
        """Stands for a poll that got no answer: every code, with no value and flag B (HJ 212-2017 table 8)."""
        site = self._site()
        blank = dict.fromkeys(point.name for point in self._instrument.groups["realtime"] if not point.optional)
        readings = self._instrument.readings("realtime", blank, site)
        self._instrument.flag(readings, {}, site)
        marked = {state_flags(site.dialect)[state] for state in site.service.values()}
        for reading in readings.values():
            if reading["Flag"] not in marked:  # an instrument under maintenance is often switched off
                reading["Flag"] = "BB" if site.dialect == "ambient-air" else "B"
        return self.record("realtime", readings, warnings=[NO_ANSWER])

    def group(self, group: Group, kind: Kind, scan: Scan, warnings: list[str] | None = None) -> Record:
        return self.record(kind, self._instrument.readings(group, scan.values, self._site()), warnings=warnings)

    def hour(self, end: datetime, means: Mapping[str, Value]) -> Record:
        """An hour from the instrument's history, which stamps its end."""
        site = self._site()
        values: dict[str, Reading] = {
            code: {"Avg": mean, **self._instrument.about(code, site)} for code, mean in means.items()
        }
        period = Period(self._local(end.timestamp() - 3600), end)  # in seconds: a clock change may lie between
        return self.record("hour", values, end, period=period, warnings=["backfilled"])

    def record(self, kind: Kind, values: dict[str, Reading], time: datetime | None = None, **more: Any) -> Record:
        """Without a `time`, the record is stamped with its arrival."""
        peer, now = self._context.registry.peer(self._station), self._context.clock()
        time = time or received_at(now, peer.zone)
        content = msgspec.json.encode((self._station, self._device, kind, time, values, more))
        more |= {"st": self._site().st, "kind": kind, "device": self._device, "values": values}
        return build_record(peer, now, content, None, protocol="modbus", time=time, **more)

    def _local(self, seconds: float) -> datetime:
        return datetime.fromtimestamp(seconds, self._context.registry.peer(self._station).zone)

    def _site(self) -> Site:
        st, dialect = self._instrument.st, self._instrument.profile.dialect
        station = self._context.registry.stations.get(self._station)
        codebook = self._context.registry.peer(self._station).own_codes()
        if station is None:
            return Site(st, dialect, codebook=codebook)
        if station.is_ambient_air:
            dialect = "ambient-air"
        return Site(st or station.st, dialect, station.units, station.maintenance, codebook)
