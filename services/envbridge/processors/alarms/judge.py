"""Applies the rules to stations' records and silences, in memory."""

import logging
from collections.abc import Iterable
from datetime import datetime

from prometheus_client import Counter

from envbridge.app.context import Context
from envbridge.processors.alarms.watches import OVERDUE, Watch, Watches
from envbridge.stations.maintenance import flag_on_arrival, from_frame
from envbridge.stations.overdue import Schedules
from envbridge.store import Stored
from envbridge.store.log.history import decode
from envbridge.store.state.alarms import RuleState
from envbridge.store.state.presence import Presence
from envproto.alarms.overdue import check_overdue
from envproto.alarms.readings import find_reading
from envproto.alarms.tracks import Track, advance, withdraw
from envproto.builder import received_at
from envproto.record import Record

log = logging.getLogger(__name__)

MAX_TRACKS = 1000
"""Codes and instruments that one rule follows at one station."""
_RECENT = 2 * 3600 * 1000
"""Today's `maintenance` setting says nothing about a record that is older than this when it arrives."""

_UNJUDGED = Counter("envbridge_alarm_unjudged", "Readings that an alarm rule could not judge", ["reason"])


class Judge:
    """Gathers the alarm records that are due, and which stations' states have changed."""

    def __init__(self, context: Context, states: dict[str, RuleState]) -> None:
        self._context = context
        self._registry = context.registry
        self.states = states
        self.watches = Watches(context.config.alarms, context.registry)
        self.unsaved: set[str] = set()
        self.urgent: set[str] = set()
        """The stations whose state must be saved together with `decided`."""
        self.decided: list[Record] = []
        self._to_review = set(states)

    def settings_changed(self, stations: Iterable[str]) -> None:
        self.watches.settings_changed(stations)
        self._to_review.update(stations)

    def review(self) -> None:
        """Follows a reload, and clears the alarms of rules that no longer apply."""
        if self._context.config.alarms != self.watches.rules:
            self.watches = Watches(self._context.config.alarms, self._registry)
            self._to_review = set(self.states)
        stations, self._to_review = self._to_review, set()
        for state in filter(None, map(self.states.get, stations)):
            station = state.station
            removed = station not in self._registry.stations and self._registry.removed.get(station, 0) > state.received
            keys = set() if removed else {each.key for group in self.watches.of(station).values() for each in group}
            self._withdraw(state, state.tracks.keys() - keys)

    def unlisted(self, station: str) -> None:
        """A station that the bridge no longer lists owes no reports."""
        state = self.states[station]
        self._withdraw(state, state.tracks.keys() & {each.key for each in self.watches.of(station).get(OVERDUE, ())})

    def _withdraw(self, state: RuleState, keys: Iterable[str]) -> None:
        for gone in keys:
            for track in state.tracks.pop(gone).values():
                self._decide(state, withdraw(track, state.station, self._now(state.station)))

    def record(self, stored: Stored) -> None:
        if not (watches := self.watches.of(stored.station).get(stored.kind)):
            return
        state = self._state(stored.station)
        if stored.seq <= state.seq:
            return
        state.seq, state.received = stored.seq, stored.received / 1000
        self.unsaved.add(stored.station)
        try:
            record, known = decode(stored), self._registry.stations.get(stored.station)
            if known and known.maintenance and from_frame(record) and stored.received - stored.time < _RECENT:
                flag_on_arrival(record, known)
            for watch in watches:
                if watch.code is None:
                    for sent, reading in record.values.items():
                        self._reading(state, watch, record, sent, f"{reading.get('code', sent)}/{record.device or ''}")
                elif (found := find_reading(record.values, watch.code, record.st)) is not None:
                    self._reading(state, watch, record, found, record.device or "")
        except Exception:  # one record must not stop the alarms of all stations
            log.exception("could not judge a record of station %s", stored.station)
            _UNJUDGED.labels("error").inc()

    def _reading(self, state: RuleState, watch: Watch, record: Record, sent: str, series: str) -> None:
        tracks = state.tracks.setdefault(watch.key, {})
        if (track := tracks.get(series)) is None:
            if len(tracks) >= MAX_TRACKS:
                _UNJUDGED.labels("too-many-codes").inc()
                return
            track = tracks[series] = Track()
        mismatch = track.mismatch
        if records := advance(track, watch.rule, record, sent):
            self._decide(state, records)
        if track.mismatch:
            _UNJUDGED.labels("unit-mismatch").inc()
        if track.mismatch != mismatch:
            self.urgent.add(state.station)  # the API shows it
            if track.mismatch:
                log.warning("station %s: %s", state.station, track.mismatch)

    def silence(self, station: str, seen: Presence | None, schedules: Schedules) -> None:
        for watch in self.watches.of(station).get(OVERDUE, ()):
            state = self._state(station)
            if watch.key not in state.tracks:
                state.tracks[watch.key] = {"": Track()}
                self.unsaved.add(station)
            schedule, track = schedules.of(station, seen, state.since), state.tracks[watch.key][""]
            if schedule and (records := check_overdue(track, watch.rule, station, schedule, self._now(station))):
                self._decide(state, records)

    def _decide(self, state: RuleState, records: list[Record]) -> None:
        self.decided += records
        self.urgent.add(state.station)

    def _state(self, station: str) -> RuleState:
        if (state := self.states.get(station)) is None:
            state = self.states[station] = RuleState(station, self._context.clock())
        return state

    def _now(self, station: str) -> datetime:
        return received_at(self._context.clock(), self._registry.peer(station).zone)
