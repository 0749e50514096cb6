"""Carries out jobs: queues each station's command at the job's rate, and collects the outcomes.

A station gets a command at most once. Its `Target` is stored first. The command is then queued under an idempotency
key made from the job and the station, so a process that takes over finds it, and does not queue another.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

from msgspec.structs import replace

from envbridge.app.context import Context
from envbridge.commands.service import Request
from envbridge.processors.revocation import JobRevocation
from envbridge.refusals import Refused
from envbridge.store.state.commands import ONCE_WINDOW, Command, Status
from envbridge.store.state.jobs import JOBS, Job, Step, Target
from envbridge.store.state.tables import PAGE
from envbridge.tasks import attempt, repeat

log = logging.getLogger(__name__)

BACKFILL = "backfill"
"""Stands in place of a command's name."""
ROUND = 0.2
IDLE_POLL = 5.0
LEASE = 5.0
AT_ONCE = 20
"""Commands that are written to the store together."""
NOT_SENT = {
    "cancelled": "the job was cancelled",
    "expired": "the job expired first",
    "unknown": "the store went back to an earlier state; the station may or may not have carried it out",
}
_LOST = "the store lost track of its command; the station may or may not have carried it out"

Planner: TypeAlias = Callable[[Job, str], Awaitable[list[Step]]]
"""The commands that fill a station's gaps. Raises Refused."""


@dataclass
class _Run:
    """What this process remembers of a running job."""

    allowance: float = 1
    """How many commands the job's rate allows now."""
    refilled: float = field(default_factory=time.monotonic)
    next_checked: int = 0
    """The targets in progress are checked a page each round, from this number on."""
    queued: set[str] = field(default_factory=set)
    """The keys of its commands. If the store loses its last writes, these must not be queued again."""

    def refill(self, rate: float) -> None:
        now = time.monotonic()
        self.allowance = min(self.allowance + (now - self.refilled) * rate, 1 + rate)
        self.refilled = now


class JobRunner:
    """Works on all running jobs, in the one process that holds the lease."""

    def __init__(self, context: Context, plan: Planner) -> None:
        self._context = context
        self._store = context.store
        self._jobs = context.store.jobs
        self._plan = plan
        self._runs: dict[str, _Run] = {}
        self._revocation = JobRevocation(context)

    async def run(self) -> None:
        with self._store.signals.event(JOBS) as changed:
            await repeat(self._run_until_idle, IDLE_POLL, changed)

    async def _run_until_idle(self) -> None:
        while jobs := await self._jobs.running():
            self._runs = {job.id: self._runs.get(job.id) or _Run() for job in jobs}
            await self._revocation.apply(jobs)
            for job in jobs:
                if await self._store.leads("jobs", LEASE) and not await attempt(partial(self._round, job.id)):
                    await asyncio.sleep(1)
            await asyncio.sleep(ROUND)
        self._runs.clear()

    async def _round(self, identifier: str) -> None:
        if not (job := await self._jobs.get(identifier)):
            return
        if not job.stop and job.expires <= self._context.clock():
            await self._jobs.stop(job.id, "expired")
            return
        run = self._runs[job.id]
        run.refill(job.rate)
        await self._check_page(job, run)
        while job.stop and run.next_checked:  # at once, since a command that stays queued may still be sent
            await self._check_page(job, run)
        if not job.stop:
            await self._queue(job, run, await self._start(job, int(run.allowance)))
        if ended := await self._jobs.end_if_done(job.id, self._context.clock()):
            log.info(
                "job %s, %s for %d stations, from %s: %s", job.id, job.command, job.total, job.sender, counts(ended)
            )

    async def _check_page(self, job: Job, run: _Run) -> None:
        targets = await self._jobs.open_targets(job, run.next_checked)
        run.next_checked = targets[-1].number + 1 if len(targets) == PAGE else 0
        await self._queue(job, run, await self._collect(job, targets))

    async def _start(self, job: Job, count: int) -> list[Target]:
        """Stores the next targets, and returns those that are due a command."""
        stations = (await self._jobs.stations(job, job.started))[:count] if job.started < job.total else []
        new = [await self._target(job, number, station) for number, station in enumerate(stations, job.started)]
        return [target for target in await self._jobs.save(job, [(None, each) for each in new]) if target.due]

    async def _target(self, job: Job, number: int, station: str) -> Target:
        target = Target(number=number, station=station, due=self._context.clock())
        if job.command != BACKFILL:
            return target
        try:
            steps = await self._plan(job, station)
        except Refused as refusal:
            return _ended(target, "failed", str(refusal))
        return replace(target, steps=steps) if steps else _ended(target, "succeeded", None)

    async def _collect(self, job: Job, targets: list[Target]) -> list[Target]:
        """Stores what has become of the targets' commands, and returns the targets that are due a command."""
        sent = [target for target in targets if not target.due]
        identifiers = [target.commands[-1] for target in sent]
        if job.stop in ("cancelled", "unknown"):
            await self._context.commands.cancel_many(identifiers)
        commands = await self._store.commands.get_many(identifiers)
        by_id, now = {command.id: command for command in commands}, self._context.clock()
        saved = await self._jobs.save(job, [(old, _after(old, by_id.get(old.commands[-1]), now)) for old in sent])
        return [target for target in targets + saved if target.due]

    async def _queue(self, job: Job, run: _Run, targets: list[Target]) -> None:
        if not job.stop:
            targets = targets[: int(run.allowance)]
            run.allowance -= len(targets)
        for start in range(0, len(targets), AT_ONCE):
            job = await self._jobs.get(job.id) or job  # it may have been cancelled meanwhile
            some = targets[start : start + AT_ONCE]
            queued = await asyncio.gather(*(self._queue_one(job, run, target) for target in some))
            await self._jobs.save(job, list(zip(some, queued, strict=True)))

    async def _queue_one(self, job: Job, run: _Run, target: Target) -> Target:
        now, step = self._context.clock(), len(target.commands)
        key = f"job:{job.id}:{target.number}:{step}"
        if not (command := await self._store.commands.by_key(target.station, key, now)):
            key_lapsed = (target.due or 0) <= now - ONCE_WINDOW
            if job.command != BACKFILL and (key in run.queued or key_lapsed):
                return _ended(target, "unknown", _LOST)
            if stop := job.stop or ("expired" if job.expires <= now else None):
                return _ended(target, stop, NOT_SENT[stop])
            asked = target.steps[step] if target.steps else Step(job.command, job.params)
            request = Request(command=asked.command, params=asked.params, expires_in=job.expires - now)
            try:
                command = await self._context.commands.submit(
                    target.station, request, job.sender, admin=job.admin, key=key
                )
            except Refused as refusal:
                return _ended(target, "failed", str(refusal))
        if job.command != BACKFILL:
            run.queued.add(key)
        return replace(target, commands=[*target.commands, command.id], due=None)


def counts(job: Job) -> dict[Status, int]:
    """How many stations have ended, by outcome. Once the job is stopped, those that it never reached are among them."""
    found = dict(job.outcomes)
    if job.stop and job.started < job.total:
        found[job.stop] = found.get(job.stop, 0) + job.total - job.started
    return found


def _after(target: Target, command: Command | None, now: float) -> Target:
    """The target as its latest command leaves it."""
    if command is None:
        return _ended(target, "unknown", _LOST)
    if not command.ended:
        return replace(target, status=command.status)
    target = replace(target, records=target.records + len(command.records))
    if not target.steps:
        return _ended(replace(target, result=command.result), command.status, command.error)
    if command.status != "succeeded" and not command.no_data:
        return _ended(target, command.status, command.error)
    if len(target.commands) < len(target.steps):
        return replace(target, status="queued", due=now)
    return _ended(target, "succeeded", None)


def _ended(target: Target, status: Status, error: str | None) -> Target:
    return replace(target, status=status, error=error, steps=[], due=None)
