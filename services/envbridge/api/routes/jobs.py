"""Starting, following and cancelling jobs."""

import hashlib
from collections.abc import AsyncIterator, Mapping
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, TypeAlias

import msgspec
from fastapi import Depends, Header, Path, Response
from msgspec import Meta

from envbridge.api.access import AppContext, Caller, CurrentUser, Stations, TagFilteredUser
from envbridge.api.inputs import Cursor, Limit, body_up_to, check_patterns, decode_cursor, parse
from envbridge.api.messages import Message, explain
from envbridge.api.paging import search
from envbridge.api.problems import HttpError
from envbridge.api.routes.backfill import Fetch, fetch_range, fetches
from envbridge.api.routes.commands import NEW_IDS
from envbridge.api.routing import JSON, PREFIX, Page, Routes, reply
from envbridge.app.context import Context
from envbridge.commands.service import MAX_EXPIRY, MAX_KEY
from envbridge.config.types import zone
from envbridge.processors.backfill import request_for
from envbridge.processors.jobs import BACKFILL, NOT_SENT, counts
from envbridge.stations.index import State
from envbridge.store.state.commands import Status, new_id
from envbridge.store.state.jobs import Job, Step, Target
from envbridge.tasks import paced
from envproto import modbus
from envproto.commands import CommandError, CommandSpec, complete_times
from envproto.protocols import PROTOCOLS
from envproto.wire import specs_of

MAX_STATIONS = 20_000
MAX_RUNNING = 20
MAX_RUNNING_LIMITED = 5
"""Of one token that is limited to some stations, so that it cannot keep the others from starting any."""
MAX_RATE = 200
MAX_BODY = 2 * 2**20
MAX_PARAMS = 16 * 2**10
MAX_SEARCHED = 5000
"""The most jobs or stations searched for one page."""

routes = Routes("Jobs")

JobStatus: TypeAlias = Literal["running", "cancelling", "finished", "cancelled"]
StationStatus: TypeAlias = Literal["waiting", Status]


class JobRequest(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """A command for many stations."""

    stations: Annotated[
        list[Annotated[str, Meta(max_length=200)]],
        Meta(min_length=1, max_length=MAX_STATIONS, description="Ids, patterns and `tag:NAME`"),
    ]
    command: Annotated[str, Meta(max_length=100, description="Or `backfill`, which takes `kind`, `from` and `to`")]
    params: dict[str, Any] | None = None
    rate: Annotated[float, Meta(ge=0.01, le=MAX_RATE, description="Commands queued a second")] = 50
    expires_in: Annotated[float, Meta(gt=0, le=MAX_EXPIRY, description="Seconds after which nothing is sent")] = 3600


class JobView(msgspec.Struct, kw_only=True):
    """A job and its progress. Secrets are masked."""

    id: str
    command: str
    params: dict[str, Any]
    status: Annotated[JobStatus, Meta(description="`finished` says nothing of success: see `counts`")]
    total: Annotated[int, Meta(description="Its stations")]
    done: Annotated[int, Meta(description="Those that have an outcome")]
    counts: Annotated[dict[Status, int], Meta(description="Those, by outcome")]
    rate: float
    sender: str
    created_at: datetime
    expires_at: datetime
    ended_at: datetime | None


class JobStation(msgspec.Struct, kw_only=True):
    """What has become of a job at one station."""

    station: str
    station_name: str | None = None
    status: Annotated[StationStatus, Meta(description="`waiting` for its turn, or as for a command")]
    commands: Annotated[list[str], Meta(description="The ids of its commands")] = []
    result: dict[str, Any] | None = None
    records: Annotated[int, Meta(description="How many were fetched")] = 0
    error: str | None = None
    error_message: Message | None = None

    def __post_init__(self) -> None:
        self.error_message = explain(self.error) if self.error else None


async def _find(
    context: AppContext, caller: CurrentUser, id: Annotated[str, Path(description="The job's `id`")]
) -> Job:
    job = await context.store.jobs.get(id)
    if job is None or not _sees(caller, job):
        raise HttpError(404, "there is no such job")
    return job


def _sees(caller: Caller, job: Job) -> bool:
    """A token that is limited to some stations sees only its own jobs, as the counts of others tell of others."""
    return caller.stations is None or (job.limited and job.sender == caller.name)


NamedJob: TypeAlias = Annotated[Job, Depends(_find)]


@routes("POST /jobs", "command", accepts={JSON: JobRequest}, returns={JSON: JobView}, statuses=(202,))
async def start_job(
    context: AppContext,
    index: Stations,
    caller: CurrentUser,
    body: Annotated[bytes, Depends(body_up_to(MAX_BODY))],
    idempotency_key: Annotated[
        str | None, Header(min_length=1, max_length=MAX_KEY, description="A request with a job's key gets that job")
    ] = None,
) -> Response:
    """Send one command to many stations, or fetch what they are missing.

    The stations are those that are selected now. One that cannot take the command ends as `failed`.
    """
    asked, now, jobs = parse(body, JobRequest), context.clock(), context.store.jobs
    params = (asked.params or {}) if asked.command == BACKFILL else complete_times(asked.params or {})
    job = Job(
        id=new_id(now),
        selection=hashlib.sha256(msgspec.json.encode(sorted(asked.stations))).hexdigest(),
        command=asked.command,
        params=params,
        secrets=_check(context, caller, asked.command, params),
        sender=caller.name,
        admin=caller.role == "admin",
        limited=caller.stations is not None,
        node=context.store.node,
        key=idempotency_key,
        rate=asked.rate,
        created=now,
        expires=now + asked.expires_in,
        total=0,
    )
    if not (stored := await jobs.by_key(caller.name, job.key) if job.key else None):
        stations = await _select(context, caller, asked.stations, await index.states())
        _require_room(caller, await jobs.running())
        job.total = len(stations)
        stored = await jobs.add(job, stations)
    if _request(stored) != _request(job) or not _sees(caller, stored):
        raise HttpError(422, "Idempotency-Key: was used for another job")
    replayed = {} if stored.id == job.id else {"Idempotent-Replayed": "true"}
    return reply(_view(stored), 202, {"Location": f"{PREFIX}/jobs/{stored.id}", **replayed})


@routes("GET /jobs")
async def list_jobs(
    context: AppContext, caller: CurrentUser, status: JobStatus | None = None, limit: Limit = 100, cursor: Cursor = None
) -> Page[JobView]:
    """List jobs, newest first."""

    def shown(job: Job) -> JobView | None:
        return _view(job) if _sees(caller, job) and status in (None, _status(job)) else None

    jobs = context.store.jobs.newest(decode_cursor(cursor, str) if cursor else None)
    return await search(((job.id, shown(job)) async for job in jobs), limit, MAX_SEARCHED)


@routes("GET /jobs/{id}")
async def get_job(job: NamedJob) -> JobView:
    """Read a job's progress."""
    return _view(job)


@routes("GET /jobs/{id}/stations")
async def list_job_stations(
    context: AppContext,
    caller: TagFilteredUser,
    job: NamedJob,
    status: StationStatus | None = None,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Page[JobStation]:
    """List a job's stations with their outcomes, in order of id."""

    async def candidates(number: int) -> AsyncIterator[tuple[int, JobStation | None]]:
        while stations := await context.store.jobs.stations(job, number):
            started = await context.store.jobs.targets(job, range(number, number + len(stations)))
            targets = {target.station: target for target in started}
            for station in stations:
                view, known = _station_view(job, station, targets.get(station)), context.registry.stations.get(station)
                view.station_name = known.name if known else None
                number += 1
                yield number, view if caller.sees(station) and status in (None, view.status) else None

    return await search(candidates(decode_cursor(cursor, int) if cursor else 0), limit, MAX_SEARCHED)


@routes("DELETE /jobs/{id}", "command")
async def cancel_job(context: AppContext, job: NamedJob) -> JobView:
    """Cancel a job.

    It is `cancelling` until its queued commands are cancelled and those already sent have ended. A job that has
    ended stays as it is.
    """
    await context.store.jobs.stop(job.id, "cancelled")
    return _view(await context.store.jobs.get(job.id) or job)


async def plan_backfill(context: Context, job: Job, station: str) -> list[Step]:
    wanted = await fetches(context, station, msgspec.convert(job.params, Fetch))
    return [Step(request.command, request.params) for request in (request_for(context, *each) for each in wanted)]


def _require_room(caller: Caller, running: list[Job]) -> None:
    if caller.stations is not None and sum(_sees(caller, job) for job in running) >= MAX_RUNNING_LIMITED:
        raise HttpError(429, f"this token has {MAX_RUNNING_LIMITED} jobs running; wait for one, or cancel one")
    if len(running) >= MAX_RUNNING:
        raise HttpError(429, f"{MAX_RUNNING} jobs are running; wait for one, or cancel one")


def _check(context: Context, caller: Caller, command: str, params: dict[str, Any]) -> list[str]:
    """Refuses a request that no station could take. Returns the names of the command's secrets."""
    encoded = msgspec.json.encode(params)
    if len(encoded) > MAX_PARAMS:
        raise HttpError(422, f"params: at most {MAX_PARAMS >> 10} KiB")
    if command == BACKFILL:
        fetch_range(context, parse(encoded, Fetch), zone(context.config.timezone))
        return []
    if command in NEW_IDS:
        raise HttpError(422, f"command: {command} would give every station the same id; send it to each by itself")
    known = [*specs_of(PROTOCOLS.values()), *modbus.COMMANDS.values()]
    if not (specs := [spec for spec in known if spec.name == command]):
        raise HttpError(422, f"command: no protocol has {command!r}; GET /catalog/commands lists them")
    if caller.role != "admin" and all(spec.admin for spec in specs):
        raise HttpError(403, f"command: {command} needs the admin role")
    if all(faults := [_fault(spec, params) for spec in specs]):
        raise HttpError(422, str(faults[0]))
    return sorted({name for spec in specs for name in spec.secrets})


def _fault(spec: CommandSpec, params: dict[str, Any]) -> CommandError | None:
    try:
        spec.parse(params)
    except CommandError as error:
        return error
    return None


async def _select(context: Context, caller: Caller, entries: list[str], states: Mapping[str, State]) -> list[str]:
    check_patterns(entries)
    selector = context.registry.selector(entries)
    async for station in paced(selector.ids):
        caller.require(station)
        if states.get(station, "pending") == "pending":
            raise HttpError(422, f"stations: this bridge does not know {station!r}, or has not admitted it")
    found = [s async for s in paced(states) if states[s] != "pending" and caller.sees(s) and selector.matches(s)]
    if not found:
        raise HttpError(422, "stations: matches no station that this bridge knows")
    if len(found) > MAX_STATIONS:
        raise HttpError(422, f"stations: matches {len(found):,}, and a job takes at most {MAX_STATIONS:,}")
    return sorted(found)


def _request(job: Job) -> tuple[object, ...]:
    return job.selection, job.command, job.masked().params


def _status(job: Job) -> JobStatus:
    if job.stop in ("cancelled", "unknown"):
        return "cancelled" if job.ended else "cancelling"
    return "finished" if job.ended else "running"


def _view(job: Job) -> JobView:
    return JobView(
        id=job.id,
        command=job.command,
        params=job.masked().params,
        status=_status(job),
        total=job.total,
        done=sum(counts(job).values()),
        counts=counts(job),
        rate=job.rate,
        sender=job.sender,
        created_at=datetime.fromtimestamp(job.created, UTC),
        expires_at=datetime.fromtimestamp(job.expires, UTC),
        ended_at=datetime.fromtimestamp(job.ended, UTC) if job.ended else None,
    )


def _station_view(job: Job, station: str, target: Target | None) -> JobStation:
    if target is None:
        return JobStation(station=station, status=job.stop or "waiting", error=job.stop and NOT_SENT[job.stop])
    return JobStation(
        station=station,
        status=target.status,
        commands=target.commands,
        result=target.result,
        records=target.records,
        error=target.error,
    )
