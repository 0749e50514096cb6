"""The stations that this gateway knows, by id: their sessions, and what has been learnt about them."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Protocol

import msgspec
from prometheus_client import Counter

from envbridge.app.context import Context
from envbridge.config import Config
from envbridge.config.stations import Station
from envbridge.gateway.conversation import Conversation
from envbridge.gateway.shared_ids import WATCHED_FRAMES, Comparison, sample
from envbridge.stations.protocols import allowed_protocols
from envbridge.store.state.presence import PRESENCE, Presence, PresenceWriter, Sample, SharedId
from envbridge.store.state.tables import key
from envbridge.tasks import attempt, background, repeat
from envproto.events import Event, Received
from envproto.protocols import PROTOCOLS
from envproto.station import Peer

if TYPE_CHECKING:
    from envbridge.gateway.mirror_frames import MirrorFeed

log = logging.getLogger(__name__)

SAVE_EVERY = 5.0
"""Seconds between saves of `last_seen`. Going online or offline is saved at once."""
MAX_REFUSED = 1000
"""The most entries in `_learnt_of_refused`."""
LEARNT = "learnt"
"""The signal that a gateway has saved something new about stations. Its message is a JSON list of their ids."""

_SHARED_IDS = Counter("envbridge_shared_ids", "Times that two devices were found to use one station id")


class Session(Protocol):
    """What the rest of the gateway uses of a `StationSession`, which describes each member."""

    address: str
    protocol: str
    states: set["StationState"]
    last_frame_at: float

    @property
    def open(self) -> bool: ...
    def decode(self, data: bytes, now: float) -> Iterator[Event | None]: ...
    def handle(self, events: list[Event], size: int, now: float) -> int: ...
    def send(self, station: str, data: bytes) -> None: ...
    def discard_unsent(self) -> None: ...
    def close(self, reason: str) -> None: ...
    def abort(self, reason: str) -> None: ...


class StationState(msgspec.Struct, eq=False):
    """What this gateway holds in memory about one station."""

    station: str
    peer: Peer
    presence: Presence
    sessions: tuple[Session, ...] = ()
    """Its live sessions. The last one carried its latest frame, and commands go there."""
    ready: bool = False
    """Its first frame since it connected is acknowledged. A terminal expects that before any command."""
    known: bool = False
    """It has been acknowledged before, by this process or another."""
    conversation: Conversation | None = None
    comparison: Comparison | None = None
    """Set for a while after it changes session, to find a second device with its id."""


class KnownStations:
    """Admits stations, tracks which sessions they are on, and keeps that in line with other gateways."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.states: dict[str, StationState] = {}
        self.presence = PresenceWriter(context.store.presence, self._fill_in)
        self.on_arrival: list[Callable[[StationState], None]] = []
        self.has_commands: Callable[[StationState], bool] = lambda _: False
        """Whether a command is still to be sent to the station, or to be answered by it."""
        self.mirrors: MirrorFeed | None = None
        """Takes what stations send, while a mirror is configured."""
        self._registered = context.registry.stations
        self._polled: set[str] = set()
        self._allowed: dict[str, tuple[str, ...]] = {}
        """By registered station, the protocols by which it may connect."""
        self._has_other_gateways = context.config.store.url is not None
        self._places = context.registry.connected_places
        """The unregistered stations that count towards `gateway.max_stations`."""
        self.unadmitted: set[str] = set()
        """The unregistered ids in the current batch that do not yet count towards `gateway.max_stations`."""
        self._changed_elsewhere: set[str] = set()
        self._learnt_of_refused: dict[str, dict[str, str]] = {}
        """What refused frames showed about unregistered stations, oldest first. Their next frame may confirm it."""
        self._newly_learnt: set[str] = set()
        self._on_learnt = self._save_soon  # One bound method for all peers saves memory.
        self._reconfigure(context.config)
        context.on_reload.append(self._reconfigure)
        self._settings_changed(self._registered)
        context.registry.on_change.append(self._settings_changed)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        store = self._context.store
        async for _, stored in store.presence.table.items():
            self._restore(stored).presence.last_seen = stored.last_seen
            if stored.protocol in PROTOCOLS:
                self._places.restore(stored.station, stored.last_seen or 0)
        self._places.free(self._registered, self._context.registry.removed)
        try:
            with (
                store.signals.listening(PRESENCE, self._presence_changed),
                store.signals.listening(LEARNT, self._presence_changed),
            ):
                async with background(repeat(self._sync, SAVE_EVERY, self.presence.urgent)):
                    yield
        finally:
            await attempt(self.save)

    def _reconfigure(self, config: Config) -> None:
        before, self._polled = self._polled, {each.station for each in config.devices + config.sources}
        self._settings_changed(before ^ self._polled)
        for state in self.states.values():
            state.peer.codebook = config.codebook

    def lookup(self, protocol: str, accept_unknown: bool, station: str, own_listener: bool = False) -> Peer | None:
        """The `Peer` with which to decode the station's frame, or None if it may not connect here."""
        if station in self._registered:
            if not self.allows(station, protocol, own_listener):
                return None
        elif not accept_unknown:
            return None
        elif station not in self._places:
            self.unadmitted.add(station)
        return (self.states.get(station) or self._add(station)).peer

    def allows(self, station: str, protocol: str, own_listener: bool = False) -> bool:
        """A station that we poll also takes analysers' frames, but only on a listener that names it."""
        if own_listener and (known := self._registered.get(station)):
            return protocol in allowed_protocols(known, polled=False)
        return protocol in self._allowed.get(station, PROTOCOLS)

    def admit(self, station: str, now: float) -> bool:
        """Whether there is room for a station that has sent a valid frame."""
        return station not in self.unadmitted or self._places.take(station, now)

    def forget_unadmitted(self) -> None:
        """Forgets the ids that came only in refused frames."""
        for station in self.unadmitted:
            state = self.states[station]
            if station not in self._places and not (state.presence.last_seen or state.known):
                del self.states[station]
                self._newly_learnt.discard(station)
                if state.peer.learnt:
                    self._learnt_of_refused[station] = state.peer.learnt
        while len(self._learnt_of_refused) > MAX_REFUSED:
            del self._learnt_of_refused[next(iter(self._learnt_of_refused))]
        self.unadmitted.clear()

    def note_frame(self, state: StationState, frame: Received, address: str, now: float, merged: bool) -> None:
        """Updates presence. `merged` means that the id is the listener's `station`, which several devices may share."""
        presence = state.presence
        presence.last_seen = now
        if frame.records and frame.records[0].kind != "other":  # Vendors' heartbeats are `other` records.
            presence.last_record = now
        if frame.clock is not None:
            presence.drift = frame.clock - now
        if presence.first_seen:  # Otherwise it was never online: its session had closed before the frame was read.
            self.presence.mark_changed(presence)
        if comparison := state.comparison:
            self._compare(state, filter(None, (sample(record, address, merged) for record in frame.records)))
            comparison.frames_left -= 1
            if not comparison.frames_left:
                state.comparison = None

    def _start_comparing(self, state: StationState) -> None:
        state.comparison = state.comparison or Comparison(state.presence.peer)
        state.comparison.frames_left = WATCHED_FRAMES

    def _compare(self, state: StationState, samples: Iterable[Sample]) -> None:
        """Looks for a second device with the station's id."""
        for each in samples:
            if state.comparison and (other := state.comparison.add(each)):
                now, peers = self._context.clock(), sorted([each.peer, other])
                is_new = not state.presence.shared_by(now)
                if is_new:
                    log.warning("two devices use the id %s, from %s and %s; give each its own", state.station, *peers)
                    _SHARED_IDS.inc()
                state.presence.shared = SharedId(now, peers)
                self.presence.mark_changed(state.presence, urgent=is_new)

    def copy(self, station: str) -> Peer:
        """A copy of the station's `Peer`, so that decoding a frame for display does not change what was learnt."""
        state = self.states.get(station)
        return self._context.registry.peer(station, dict(state.peer.learnt) if state else None)

    def attach(self, state: StationState, session: Session) -> None:
        """Makes this the station's current session."""
        if state.sessions or state in session.states:
            self._start_comparing(state)
        if not state.sessions:
            state.ready = False
            log.debug("%s is online from %s", state.station, session.address)
            self.presence.set_online(state.presence, True)
        if state in session.states:
            # It has come back to an earlier session, so it really keeps several.
            state.sessions = (*(other for other in state.sessions if other is not session), session)
        else:
            # A reconnect. The old session may be half open; it is left to send again or to time out.
            state.sessions, state.ready = (session,), False
            session.states.add(state)
            if state.conversation:
                state.conversation.reconnected()
            state.presence.peer, state.presence.protocol = session.address, session.protocol

    def mark_ready(self, state: StationState) -> None:
        state.ready = True
        for callback in self.on_arrival:
            callback(state)
        state.known = True

    def detach(self, state: StationState, session: Session, reason: str) -> None:
        if session not in state.sessions:
            return
        state.sessions = tuple(other for other in state.sessions if other is not session)
        if not state.sessions:
            log.debug("%s is offline: %s", state.station, reason)
            self.presence.set_online(state.presence, False, reason)
            if state.conversation:
                state.conversation.connection_lost()

    def _add(self, station: str) -> StationState:
        peer = self._context.registry.peer(station, self._learnt_of_refused.pop(station, None))
        peer.on_learnt = self._on_learnt
        state = self.states[station] = StationState(station, peer, self._context.store.presence.new(station))
        return state

    def _restore(self, stored: Presence) -> StationState:
        """Takes over what an earlier run, or another gateway, has learnt."""
        state = self.states.get(stored.station) or self._add(stored.station)
        state.peer.learnt, state.peer.transient = stored.learnt, {}
        state.known, state.presence.first_seen, state.presence.protocol = True, stored.first_seen, stored.protocol
        return state

    def _save_soon(self, peer: Peer) -> None:
        self._newly_learnt.add(peer.settings.id)
        self.presence.urgent.set()

    def _settings_changed(self, stations: Iterable[str]) -> None:
        for station in stations:
            self._allowed.pop(station, None)
            if known := self._registered.get(station):
                self._allowed[station] = allowed_protocols(known, station in self._polled)
            if state := self.states.get(station):
                self._apply_settings(state)

    def _apply_settings(self, state: StationState) -> None:
        registry, station, presence = self._context.registry, state.station, state.presence
        was_registered, fresh = isinstance(state.peer.settings, Station), registry.peer(station)
        state.peer.settings, state.peer.zone = fresh.settings, fresh.zone
        if station in self._registered:
            has_listener = any(each.station == station for each in self._context.config.listeners)
            if not self.allows(station, presence.protocol, has_listener):
                self._disconnect(state, "its settings name another protocol")
        elif was_registered or (presence.last_seen or 0) <= registry.removed.get(station, -1):
            self._disconnect(state, "it was removed")

    def _disconnect(self, state: StationState, reason: str) -> None:
        for session in state.sessions:
            self.detach(state, session, reason)

    def _presence_changed(self, message: bytes) -> None:
        if self._has_other_gateways:
            self._changed_elsewhere.update(msgspec.json.decode(message, type=list[str]))
            self.presence.urgent.set()

    async def _sync(self) -> None:
        changed, self._changed_elsewhere = self._changed_elsewhere, set()
        try:
            await self.refresh(changed)  # First, as our save overwrites the samples of another gateway.
        except Exception:
            self._changed_elsewhere |= changed
            raise
        await self.save()
        await asyncio.sleep(0.05)  # Lets changes gather into one write.

    async def refresh(self, stations: Iterable[str]) -> None:
        """Reads what other gateways have saved about these stations: who has moved there, and what was learnt.

        It must be known in advance, because a station's first frame is decoded before the store can be asked.
        """
        keys = [key(station) for station in stations] if self._has_other_gateways else []
        for stored in filter(None, await self._context.store.presence.table.get_many(keys)):
            state = self.states.get(stored.station)
            if state and state.sessions:
                self._reconcile(state, stored)
            is_newer = state is None or not (state.sessions or state.presence.seen_after(stored))
            if is_newer and stored.node != self._context.config.node:
                self._restore(stored)

    def _reconcile(self, state: StationState, stored: Presence) -> None:
        """Another process has written about a station that is connected here."""
        online_elsewhere = stored.online and stored.node != self._context.config.node
        if online_elsewhere:
            self._start_comparing(state)
            self._compare(state, stored.samples)
        if online_elsewhere and stored.seen_after(state.presence):
            self._disconnect(state, "it moved to another gateway")
        elif online_elsewhere or not stored.online:  # That process is out of date, or thought that we had stopped.
            self.presence.mark_changed(state.presence, urgent=True)

    async def save(self) -> None:
        """Saves presence, and tells other gateways if something was learnt."""
        learnt = self.presence.unsaved.keys() & self._newly_learnt
        self._newly_learnt -= learnt
        try:
            await self.presence.save()
        except Exception:
            self._newly_learnt |= learnt
            raise
        if learnt and self._has_other_gateways:
            self._context.store.backend.signal(LEARNT, msgspec.json.encode(list(learnt)))

    def _fill_in(self, presence: Presence) -> None:
        """Adds the details that would cost too much to update at every frame."""
        state = self.states[presence.station]
        presence.drift = presence.drift and (round(presence.drift, 1) or 0.0)  # Never -0.0.
        presence.learnt = state.peer.learnt
        presence.samples = state.comparison.latest(presence.peer) if state.comparison else []
