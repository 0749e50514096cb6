"""A station as the API shows it."""

from collections.abc import Mapping
from datetime import datetime, tzinfo
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from envbridge.api.messages import Message, explain_all
from envbridge.api.station_edits import settings_of
from envbridge.app.context import Context
from envbridge.stations.index import State
from envbridge.stations.overdue import Schedules
from envbridge.stations.protocols import AfterRemoval, after_removal
from envbridge.store.state.commands import MASK
from envbridge.store.state.presence import Presence
from envbridge.store.state.rejects import Pending, Refusal
from envbridge.store.state.tables import key
from envproto.description import Timing
from envproto.learnt import Learnt
from envproto.protocols import PROTOCOLS, SECRET_SETTINGS


class RefusalView(msgspec.Struct):
    """Input that was refused. `/rejects` has the details."""

    time: datetime
    reason: str


class StationView(msgspec.Struct, kw_only=True):
    """A station's settings and state."""

    id: str
    name: str | None
    tags: tuple[str, ...] = ()
    protocol: str | None
    registered: bool
    pending: Annotated[bool, Meta(description="It was refused as unknown. PUT admits it")]
    online: bool
    overdue: Annotated[bool, Meta(description="It has missed a report, by its own interval")] = False
    settings: Annotated[dict[str, Any], Meta(description=f"Those that are set, with `{MASK}` for a secret")]
    dialect: str | None = None
    st: str | None = None
    learnt: Timing = Timing()
    since: Annotated[datetime | None, Meta(description="When `online` last changed")] = None
    first_seen: datetime | None = None
    last_seen: datetime | None = None
    last_record: Annotated[datetime | None, Meta(description="When it last reported; a heartbeat is no report")] = None
    clock_drift: Annotated[float | None, Meta(description="Seconds by which its clock is ahead")] = None
    peer: Annotated[str | None, Meta(description="The address that it last came from")] = None
    node: str | None = None
    reason: Annotated[str | None, Meta(description="Why it is offline or pending")] = None
    refusal: Annotated[RefusalView | None, Meta(description="Its latest, unless a frame was accepted since")] = None
    keys_needed: Annotated[tuple[str, ...], Meta(description="The settings that would decrypt a pending one")] = ()
    after_removal: Annotated[AfterRemoval, Meta(description="What its next data would meet")] = "pending"
    shared_by: Annotated[list[str], Meta(description="The addresses of two devices that both use this id")] = []
    warnings: Annotated[list[str], Meta(description="What a person should look at")] = []
    warning_messages: list[Message] = []


async def station_views(context: Context, states: Mapping[str, State]) -> list[StationView]:
    keys = [key(station) for station in states]
    schedules = Schedules(context.config, context.registry, await context.store.uptimes.all())
    presences = await context.store.presence.table.get_many(keys)
    refusals = await context.store.rejects.pending.get_many(keys)
    views = [
        _view(context, station, state, presence, refusal if state == "pending" else None)
        for (station, state), presence, refusal in zip(states.items(), presences, refusals, strict=True)
    ]
    for view, presence, judged in zip(views, presences, await context.store.alarms.states_of(states), strict=True):
        view.overdue = not view.pending and schedules.is_overdue(view.id, presence)
        view.warnings = view.warnings + (judged.warnings() if judged else [])
        view.warning_messages = explain_all(view.warnings)
    for view, presence, latest in zip(views, presences, await context.store.rejects.latest.get_many(keys), strict=True):
        if latest and not view.pending and _still_holds(latest, presence):
            zone = context.registry.peer(view.id).zone
            view.refusal = RefusalView(datetime.fromtimestamp(int(latest.time), zone), latest.reason)
    return views


def _still_holds(refusal: Refusal, seen: Presence | None) -> bool:
    """Stray bytes are no fault of a station whose frames can be read."""
    return not (seen and seen.last_seen) or (refusal.time > seen.last_seen and refusal.reason != "junk")


def _view(context: Context, station: str, state: State, seen: Presence | None, refusal: Pending | None) -> StationView:
    known, zone = context.registry.stations.get(station), context.registry.peer(station).zone
    settings = {k: MASK if k in SECRET_SETTINGS else v for k, v in settings_of(known).items() if k != "id"}
    learnt = seen.learnt if seen else {}
    view = StationView(
        id=station,
        name=settings.get("name"),
        tags=context.registry.tags(station),
        protocol=seen.protocol if seen else settings.get("protocol"),
        registered=known is not None,
        pending=state == "pending",
        online=state == "online",
        settings=settings,
        dialect=settings.get("dialect") or Learnt(learnt).dialect or None,
        st=settings.get("st") or Learnt(learnt).st or None,
        after_removal=after_removal(context.config, station, known, seen),
    )
    if seen:
        if wire := PROTOCOLS.get(seen.protocol):
            view.learnt = wire.timing(context.registry.peer(station, learnt))
        view.since, view.first_seen = _at(seen.since, zone), _at(seen.first_seen, zone)
        view.last_seen, view.clock_drift = _at(seen.last_seen, zone), seen.drift
        view.last_record = _at(seen.last_record, zone)
        view.peer, view.node, view.reason = seen.peer, seen.node, seen.reason
        if peers := seen.shared_by(context.clock()):
            view.shared_by = peers
            view.warnings = [f"duplicate id: two devices use it at once, from {' and '.join(peers)}; give each its own"]
    if refusal:
        view.protocol, view.peer, view.reason = refusal.protocol, refusal.peer, refusal.detail
        view.last_seen, view.keys_needed = _at(refusal.time, zone), refusal.keys_needed
    return view


def _at(seconds: float | None, zone: tzinfo) -> datetime | None:
    return datetime.fromtimestamp(int(seconds), zone) if seconds else None
