"""Reads this process's configuration file again, and applies all of it or none."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta
from msgspec.structs import replace
from prometheus_client import Counter, Gauge

from envbridge.app.differences import Entries, held_back
from envbridge.app.supervisor import Supervisor
from envbridge.config import Config, ConfigError, load
from envbridge.store import Store
from envbridge.store.state.audit import Change
from envbridge.tasks import run_shielded

log = logging.getLogger(__name__)

MAX_LISTED = 100

_RELOADS = Counter("envbridge_reloads", "Reloads of the configuration", ["outcome"])
_REFUSED = Gauge("envbridge_reload_refused", "Whether the last reload was refused")
_NEEDS_RESTART = Gauge("envbridge_reload_needs_restart", "Changed keys that only a restart applies")


class ReloadOutcome(msgspec.Struct, kw_only=True):
    """What a reload did in one process."""

    node: str
    error: Annotated[str | None, Meta(description="Why it changed nothing")] = None
    changes: Annotated[int, Meta(description="How many keys and entries changed")] = 0
    changed: Annotated[list[str], Meta(description=f"The first {MAX_LISTED} of them")] = []
    components: Annotated[dict[str, str], Meta(description="Those `started`, `stopped` or `restarted`")] = {}
    needs_restart: Annotated[list[str], Meta(description="Changed keys that keep their old values until then")] = []

    def warnings(self) -> list[str]:
        found = [f"{self.node} refused a reload, and runs as before: {self.error}"] if self.error else []
        if self.needs_restart:
            found.append(f"{self.node} needs a restart to apply {', '.join(self.needs_restart)}")
        return found


class Reloader:
    """Runs one reload at a time, each to its end."""

    def __init__(
        self, config: Config, store: Store, supervisor: Supervisor, adopt: Callable[[Config], Awaitable[None]]
    ) -> None:
        self._config = config
        self._store = store
        self._supervisor = supervisor
        self._adopt = adopt
        self._turn = asyncio.Lock()
        self._file: Path | None = None
        self._unable = "the bridge is still starting"
        self.last = ReloadOutcome(node=config.node)
        self.finished = asyncio.Event()
        """Set whenever `last` changes."""

    @asynccontextmanager
    async def running(self, file: Path | None) -> AsyncIterator[None]:
        self._file, self._unable = file, "only a bridge started with `envbridge run --config FILE` can reload"
        if file:
            self._entries = Entries(self._config)
        try:
            yield
        finally:
            async with self._turn:
                self._file, self._unable = None, "the bridge is stopping"

    async def reload(self, actor: str) -> ReloadOutcome:
        return await run_shielded(self._turn, partial(self._attempt, actor, partial(self._apply, actor)))

    async def check(self, actor: str) -> ReloadOutcome:
        """Finds what would make a reload fail, and changes nothing."""
        return await run_shielded(self._turn, partial(self._attempt, actor, self._check))

    async def wait_until_idle(self) -> None:
        """Returns once no reload is half applied."""
        async with self._turn:
            pass

    async def _attempt(self, actor: str, step: Callable[[], Awaitable[ReloadOutcome]]) -> ReloadOutcome:
        try:
            self.last = await step()
        except Exception as error:
            foreseen = isinstance(error, ConfigError)
            reason = str(error) if foreseen else "a fault in the bridge; see its log"
            log.error("the reload is refused, and nothing has changed: %s", reason, exc_info=not foreseen)
            _RELOADS.labels("refused").inc()
            self.last = ReloadOutcome(node=self.last.node, error=reason, needs_restart=self.last.needs_restart)
            await self._record(actor, [])
        _REFUSED.set(bool(self.last.error))
        _NEEDS_RESTART.set(len(self.last.needs_restart))
        self.finished.set()
        return self.last

    def _read(self) -> tuple[Config, list[str]]:
        if not self._file:
            raise ConfigError(self._unable)
        config, needs_restart = held_back(self._config, load(self._file))
        _ = config.codebook  # read here, off the event loop
        return config, needs_restart

    async def _check(self) -> ReloadOutcome:
        config, _ = await asyncio.to_thread(self._read)
        self._supervisor.check(config)
        return replace(self.last, error=None)

    async def _apply(self, actor: str) -> ReloadOutcome:
        config, needs_restart = await asyncio.to_thread(self._read)
        entries = await asyncio.to_thread(Entries, config)
        changes = await asyncio.to_thread(list, entries.changes_since(self._entries))
        components = await self._supervisor.change(self._config, config, self._adopt)
        self._config, self._entries = config, entries
        self.last = ReloadOutcome(
            node=config.node,
            changes=len(changes),
            changed=[change.subject for change in changes[:MAX_LISTED]],
            components=components,
            needs_restart=needs_restart,
        )
        _RELOADS.labels("applied").inc()
        done = "".join(f"; {verb} {name}" for name, verb in components.items())
        log.info("reloaded the configuration (changes: %d)%s", len(changes), done)
        for warning in self.last.warnings():
            log.warning("%s", warning)
        await self._record(actor, changes)
        return self.last

    async def _record(self, actor: str, changes: list[Change]) -> None:
        last = self.last
        summary = {"error": last.error, "components": last.components, "needs_restart": last.needs_restart}
        async with self._store.audit.recording(actor, "reload", last.node) as action:
            action.note(Change(last.node, after={name: value for name, value in summary.items() if value}))
            action.note_all(changes)
