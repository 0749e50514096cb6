"""Cancels the jobs and queued commands that their senders' tokens no longer allow."""

import asyncio
import logging
from collections.abc import Sequence

import msgspec

from envbridge.app.context import Context
from envbridge.config.api import Role, Token
from envbridge.config.selector import StationSelector
from envbridge.store.state.audit import Change
from envbridge.store.state.commands import Command
from envbridge.store.state.jobs import Job
from envbridge.store.state.tables import PAGE, key
from envbridge.tasks import paced

log = logging.getLogger(__name__)

CHECK_EVERY = 0.2
_REASON = "the token {} is gone, or no longer allows it"


class JobRevocation:
    """Checks each running job once against each new list of tokens.

    Processes may have different tokens. So the one that took a job checks it, and the others only when that is gone.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._store = context.store
        self._checked: dict[str, tuple[Token, ...]] = {}
        self._lock = asyncio.Lock()

    async def apply(self, running: Sequence[Job]) -> None:
        async with self._lock:
            await self._check(running)

    async def _check(self, running: Sequence[Job]) -> None:
        tokens = self._context.config.api.tokens
        self._checked = {job.id: tokens for job in running if self._checked.get(job.id) == tokens}
        due = [job for job in running if tokens and not job.stop and job.id not in self._checked]
        others = await self._store.presence.nodes() - {self._store.node} if due else set()
        for job in due:
            if job.node not in others:
                if not any([await self._allows(token, job) for token in tokens if token.name == job.sender]):
                    await self._cancel(job)
                self._checked[job.id] = tokens

    async def _allows(self, token: Token, job: Job) -> bool:
        if not _may_send(token, job.admin):
            return False
        if token.stations is not None:
            selector = self._context.registry.selector(token.stations)
            for first in range(0, job.total, PAGE):
                if not all(map(selector.matches, await self._store.jobs.stations(job, first))):
                    return False
        return True

    async def _cancel(self, job: Job) -> None:
        reason = _REASON.format(job.sender)
        await self._store.jobs.stop(job.id, "cancelled")
        log.warning("job %s is cancelled: %s", job.id, reason)
        async with self._store.audit.recording(self._store.node, "cancel job", f"/jobs/{job.id}") as action:
            action.note(Change(f"/jobs/{job.id}", after={"status": "cancelled", "reason": reason}))


class _Rights(msgspec.Struct, frozen=True):
    """A token without its secret."""

    name: str
    role: Role
    stations: tuple[str, ...] | None


class CommandRevocation:
    """Checks the queued commands of each token that has lost or changed its rights.

    A command does not say whether a token sent it, so each process stores the rights that it had, and compares.
    """

    def __init__(self, context: Context, jobs: JobRevocation) -> None:
        self._context = context
        self._store = context.store
        self._jobs = jobs
        self._table = context.store.table("tokens", frozenset[_Rights])
        self._key = key(self._store.node if context.config.store.url else "all")  # SQLite has only one process
        self._checked: tuple[Token, ...] | None = None

    async def apply(self) -> None:
        if (tokens := self._context.config.api.tokens) == self._checked:
            return
        rights = frozenset(_Rights(token.name, token.role, token.stations) for token in tokens)
        before = await self._table.get(self._key) or frozenset()
        if tokens and (lost := [each for each in before - rights if each.role != "read"]):
            # Jobs first, or one whose commands were all cancelled could end as `finished`.
            await self._jobs.apply(await self._store.jobs.running())
            await self._cancel(await self._revoked(lost, tokens))
        if rights != before:
            await self._table.put({self._key: rights or None})
        self._checked = tokens

    async def _revoked(self, lost: list[_Rights], tokens: Sequence[Token]) -> list[Command]:
        admins = {each.name for each in lost if each.role == "admin"}
        allowed: dict[str, list[StationSelector]] = {each.name: [] for each in lost}
        for token in tokens:
            if token.name in allowed and _may_send(token, token.name in admins):
                stations = ["*"] if token.stations is None else token.stations
                allowed[token.name].append(self._context.registry.selector(stations))
        return [
            command
            async for command in paced(await self._store.commands.open())
            if command.sender in allowed and not any(each.matches(command.station) for each in allowed[command.sender])
        ]

    async def _cancel(self, commands: list[Command]) -> None:
        for start in range(0, len(commands), PAGE):
            if cancelled := await self._context.commands.cancel_many([c.id for c in commands[start : start + PAGE]]):
                log.warning("%d queued commands are cancelled, as their tokens no longer allow them", len(cancelled))
                async with self._store.audit.recording(self._store.node, "cancel command") as action:
                    for each in cancelled:
                        after = {"status": "cancelled", "reason": _REASON.format(each.sender)}
                        action.note(Change(f"/commands/{each.id}", after=after, station=each.station))


def _may_send(token: Token, admin: bool) -> bool:
    """`admin` says that the sender had that role."""
    return token.role == "admin" or (token.role == "command" and not admin)
