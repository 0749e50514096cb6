"""Cancels the jobs and queued commands that their senders' tokens no longer allow.

Processes may have different tokens. So the one that took a request checks it, and the others only when that is gone.
"""

import asyncio
import logging
from collections.abc import Sequence
from functools import cache

from envbridge.app.context import Context
from envbridge.commands.service import TokenUse
from envbridge.config.api import Token
from envbridge.store.state.audit import Change
from envbridge.store.state.commands import Command
from envbridge.store.state.jobs import Job
from envbridge.store.state.tables import PAGE
from envbridge.tasks import repeat

log = logging.getLogger(__name__)

CHECK_EVERY = 5.0
"""Seconds between checks of the queued commands. A reload brings one at once."""
_REASON = "the token {} is gone, or no longer allows it"


class JobRevocation:
    """Checks each running job once against each new list of tokens. Cancelling a job cancels its commands."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._store = context.store
        self._checked: dict[str, tuple[Token, ...]] = {}

    async def apply(self, running: Sequence[Job]) -> None:
        tokens = self._context.config.api.tokens
        self._checked = {job.id: tokens for job in running if self._checked.get(job.id) == tokens}
        if not (due := [job for job in running if tokens and not job.stop and job.id not in self._checked]):
            return
        others = await _other_processes(self._context)
        await self._context.reloader.wait_until_idle()  # a reload changes the tokens before the stations' tags
        for job in due:
            if job.node not in others:
                allowed = any([await self._allows(token, job) for token in _senders(tokens, job.sender, job.admin)])
                if self._context.config.api.tokens != tokens:
                    return
                if not allowed:
                    await self._cancel(job)
                self._checked[job.id] = tokens

    async def _allows(self, token: Token, job: Job) -> bool:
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


class CommandRevocation:
    """Checks each queued command that has a `TokenUse` against the current tokens."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._store = context.store
        self._uses = context.commands.token_uses

    async def run(self) -> None:
        reloaded = asyncio.Event()
        self._context.on_reload.append(lambda _: reloaded.set())
        await repeat(self.apply, CHECK_EVERY, reloaded)

    async def apply(self) -> None:
        after = None
        while page := await self._uses.page(after=after):
            await self._check(dict(page))
            after = page[-1][0]

    async def _check(self, uses: dict[str, TokenUse]) -> None:
        commands = {each.id: each for each in await self._store.commands.get_many(list(uses))}
        now = self._context.clock()
        # A command that is not there may be about to be stored.
        ended = [at for at, use in uses.items() if (commands[at].ended if at in commands else use.expires < now)]
        await self._uses.put(dict.fromkeys(ended), sync=False)
        others = await _other_processes(self._context)
        due = [each for each in commands.values() if each.status == "queued" and uses[each.id].node not in others]
        await self._context.reloader.wait_until_idle()  # a reload changes the tokens before the stations' tags
        if tokens := self._context.config.api.tokens:
            await self._cancel(self._revoked(due, uses, tokens))

    def _revoked(self, commands: list[Command], uses: dict[str, TokenUse], tokens: Sequence[Token]) -> list[str]:
        selector_of = cache(self._context.registry.selector)
        return [
            command.id
            for command in commands
            if not any(
                token.stations is None or selector_of(token.stations).matches(command.station)
                for token in _senders(tokens, command.sender, uses[command.id].needs_admin)
            )
        ]

    async def _cancel(self, identifiers: list[str]) -> None:
        if cancelled := await self._context.commands.cancel_many(identifiers):
            log.warning("%d queued commands are cancelled, as their tokens no longer allow them", len(cancelled))
            async with self._store.audit.recording(self._store.node, "cancel command") as action:
                for each in cancelled:
                    after = {"status": "cancelled", "reason": _REASON.format(each.sender)}
                    action.note(Change(f"/commands/{each.id}", after=after, station=each.station))


async def _other_processes(context: Context) -> set[str]:
    return await context.store.presence.nodes() - {context.store.node}


def _senders(tokens: Sequence[Token], name: str, admin: bool) -> list[Token]:
    """The tokens of that name whose role allows commands, or with `admin`, those that need that role."""
    roles = ("admin",) if admin else ("admin", "command")
    return [token for token in tokens if token.name == name and token.role in roles]
