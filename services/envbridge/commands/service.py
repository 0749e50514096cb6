"""Accepts commands from HTTP, MQTT, a centre or the bridge itself."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import Annotated, Any
from weakref import WeakValueDictionary

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from envbridge.commands import modbus
from envbridge.config import Config
from envbridge.refusals import Forbidden, InvalidRequest, QueueFull, UnknownStation
from envbridge.stations.protocols import likely_protocols
from envbridge.stations.registry import Registry
from envbridge.store import Store
from envbridge.store.state.commands import COMMANDS, Command, new_id
from envbridge.tasks import background, repeat, wait
from envproto.commands import CommandError, CommandSpec, complete_times
from envproto.protocols import PROTOCOLS

MAX_QUEUE = 100
MAX_EXPIRY = 30 * 86400
MAX_KEY = 200
RETURN_GRACE = 7.0
"""Seconds without a lease before a process counts as dead. After a Redis outage, live ones have none either."""

_KEY = "Idempotency-Key (over MQTT, id)"


class Request(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """A command to send, how long to wait for its outcome, and when it expires."""

    command: Annotated[str, Meta(max_length=100)]
    params: dict[str, Any] = {}
    wait: Annotated[float, Meta(ge=0, le=300)] = 10
    expires_in: Annotated[float, Meta(gt=0, le=MAX_EXPIRY)] = 300
    expires_at: datetime | None = None

    def __post_init__(self) -> None:
        self.params = complete_times(self.params)


class TokenUse(msgspec.Struct, frozen=True):
    """Says that a token sent a command. Its `sender` cannot, as a token may be named like one of our own senders."""

    node: str
    """The process that took the request."""
    needs_admin: bool
    expires: float


class CommandService:
    """Validates and queues commands, and ends those that expire or whose process died."""

    def __init__(self, config: Config, store: Store, registry: Registry, clock: Callable[[], float]) -> None:
        self.config = config
        self.node = config.node
        self.store = store
        self._registry = registry
        self.clock = clock
        self.token_uses = store.table("token_uses", TokenUse)
        """By the command's id. `CommandRevocation` deletes each once its command has ended."""
        self._absent_since: dict[str, float] = {}
        """For each process that has a command but no lease: since when."""
        self._queue_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        """By station, so that concurrent requests cannot exceed MAX_QUEUE."""
        self.in_progress: set[str] = set()
        """The ids of the commands that this process is carrying out."""

    @asynccontextmanager
    async def running(self) -> AsyncIterator["CommandService"]:
        await self._sweep({}, restarted=True)
        async with background(repeat(self._sweep_if_leading, 1)):
            yield self

    async def supported_commands(self, station: str) -> tuple[str, Mapping[str, CommandSpec]]:
        """The station's protocol and its commands. Raises UnknownStation for a station that we do not know."""
        return next(iter((await self._tables(station)).items()))

    async def _tables(self, station: str) -> dict[str, Mapping[str, CommandSpec]]:
        """The commands of each protocol that the station may speak, the likeliest first."""
        if table := modbus.commands(self.config, station):
            return {"modbus": table}
        known, presence = self._registry.stations.get(station), await self.store.presence.get(station)
        if not (names := likely_protocols(self.config, station, known, presence)):
            raise UnknownStation
        peer = self._registry.peer(station, presence.learnt if presence else None)
        return {name: PROTOCOLS[name].commands(peer) if name in PROTOCOLS else {} for name in names}

    async def _resolve(self, station: str, request: Request, admin: bool) -> tuple[str, CommandSpec]:
        """The first of the station's possible protocols that can carry the request. Raises Refused if none can."""
        tables, refusals = await self._tables(station), []
        for protocol, table in tables.items():
            if spec := table.get(request.command):
                if spec.admin and not admin:
                    raise Forbidden(f"command: {spec.name} needs the admin role")
                try:
                    await self._validate(station, protocol, spec, request.params)
                    return protocol, spec
                except CommandError as error:
                    refusals.append(str(error))
        if not (names := ", ".join(next(iter(tables.values())))):
            raise InvalidRequest("command: this station takes no commands, as it only hands in records")
        raise InvalidRequest(
            refusals[0] if refusals else f"command: this station has no {request.command!r}; it has {names}"
        )

    async def can_take(self, station: str, request: Request) -> bool:
        """Whether the station has such a command, and it can be put on the wire."""
        try:
            await self._resolve(station, request, admin=False)
        except (InvalidRequest, UnknownStation):
            return False
        return True

    async def submit(
        self,
        station: str,
        request: Request,
        sender: str,
        *,
        admin: bool = False,
        key: str | None = None,
        over_http: bool = False,
    ) -> Command:
        """Checks and queues a request. With a `key` seen in the last 24 hours, returns that command instead."""
        now = self.clock()
        if key is not None and not 0 < len(key) <= MAX_KEY:
            raise InvalidRequest(f"{_KEY}: must have 1 to {MAX_KEY} characters")
        if key and (earlier := await self.store.commands.by_key(station, key, now)):
            return _require_same_request(earlier, request)
        protocol, spec = await self._resolve(station, request, admin)
        if spec.name == "set_time" and not (request.params.get("time") or self.store.wall.known):
            raise InvalidRequest("params.time: give it, as the bridge's own clock cannot be true")
        command = Command(
            id=new_id(now),
            station=station,
            protocol=protocol,
            command=spec.name,
            params=request.params,
            secrets=sorted(spec.secrets),
            repeatable=spec.repeatable,
            reads_only=spec.repeatable and not spec.changes,
            sender=sender,
            key=key,
            created=now,
            updated=now,
            expires=self._expiry(station, request, now),
        )
        async with self._queue_locks.setdefault(station, asyncio.Lock()):
            if len(await self.store.commands.open(station)) >= MAX_QUEUE:
                raise QueueFull(f"this station already has {MAX_QUEUE} commands waiting")
            if over_http and self.config.api.tokens:  # first, so that no command is stored without it
                await self.token_uses.put({command.id: TokenUse(self.node, spec.admin, command.expires)}, sync=False)
            return _require_same_request(await self.store.commands.add(command), request)

    async def outcome(self, command: Command, seconds: float) -> Command:
        """The command once it has ended, or as it stands after that long."""
        changed = asyncio.Event()
        deadline = asyncio.get_running_loop().time() + seconds
        identifier = command.id.encode()
        with self.store.signals.listening(COMMANDS, lambda text: changed.set() if identifier in text else None):
            while True:
                changed.clear()
                command = await self.store.commands.get(command.id) or command
                left = deadline - asyncio.get_running_loop().time()
                if command.ended or left <= 0:
                    return command
                await wait(changed, min(left, 1))

    async def cancel(self, identifier: str) -> Command | None:
        """The cancelled command, or None if it is not one that is still queued."""
        return next(iter(await self.cancel_many([identifier])), None)

    async def cancel_many(self, identifiers: list[str]) -> list[Command]:
        """Cancels those that are still queued, and returns them."""
        now = self.clock()
        return await self.store.commands.change_many(
            identifiers,
            lambda c: replace(c, status="cancelled", updated=now) if c.status == "queued" else None,
        )

    async def _sweep_if_leading(self) -> None:
        absent_since, self._absent_since = self._absent_since, {}  # after a store error, the grace period starts again
        if await self.store.leads("commands", 5):
            await self._sweep(absent_since)

    async def _sweep(self, absent_since: dict[str, float], restarted: bool = False) -> None:
        """Ends the commands that have expired, and those whose process died in the middle of them."""
        commands = await self.store.commands.open()
        holders = {command.node for command in commands if command.node} - {self.node}
        absent = holders and holders - await self.store.presence.nodes()
        self._absent_since = {node: absent_since.get(node, time.monotonic()) for node in absent}
        grace = RETURN_GRACE if self.config.store.url else 0
        dead = {node for node, since in self._absent_since.items() if time.monotonic() - since >= grace}
        if restarted:
            dead.add(self.node)
        for command in commands:
            if outcome := _expired_or_orphaned(command, self.clock(), dead):
                await self.store.commands.swap(command, outcome)

    async def _validate(self, station: str, protocol: str, spec: CommandSpec, given: dict[str, Any]) -> None:
        """Builds the request without sending it, so that a CommandError comes now and not later."""
        params = spec.parse(given)
        if protocol in PROTOCOLS:
            presence = await self.store.presence.get(station)
            peer = self._registry.peer(station, presence.learnt if presence else None)
            PROTOCOLS[protocol].exchange(peer, spec.name, params).request(self.clock())
        else:
            modbus.check(self.config, station, spec.name, given)

    def _expiry(self, station: str, request: Request, now: float) -> float:
        if request.expires_at is None:
            return now + request.expires_in
        moment = request.expires_at
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=self._registry.peer(station).zone)
        left = (moment - datetime.fromtimestamp(now, UTC)).total_seconds()
        if left > MAX_EXPIRY:
            raise InvalidRequest(f"expires_at: at most {MAX_EXPIRY // 86400} days ahead")
        return now + max(left, 0)


def _require_same_request(command: Command, request: Request) -> Command:
    """Refuses a key that is reused for another request, which would otherwise get the first one's outcome."""
    asked = replace(command, params=request.params).masked()
    if (request.command, asked.params) != (command.command, command.masked().params):
        raise InvalidRequest(f"{_KEY}: was used for another request to this station in the last 24 hours")
    return command


def _expired_or_orphaned(command: Command, now: float, dead: set[str]) -> Command | None:
    if command.status == "queued":
        return expired(command, now) if command.expires <= now else None
    return interrupted(command, now, "the bridge stopped") if command.node in dead else None


def expired(command: Command, now: float) -> Command:
    if command.tried or command.frames:
        return replace(command, status="timeout", updated=now, error="it was sent, but no result came in time")
    return replace(command, status="expired", updated=now, error="the station was not reachable in time")


def interrupted(command: Command, now: float, cause: str) -> Command:
    """A command that was sent and then interrupted: queued again if it is safe to repeat, or else `unknown`."""
    if command.repeatable:
        return replace(command, status="queued", node=None, tried=True, updated=now)
    error = f"{cause} before a result came; the station may or may not have carried it out"
    return replace(command, status="unknown", updated=now, error=error)


def view(command: Command) -> dict[str, Any]:
    """A command as HTTP and MQTT show it."""

    def moment(seconds: float) -> str:
        return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")

    command = command.masked()
    return {
        "id": command.id,
        "station": command.station,
        "protocol": command.protocol,
        "command": command.command,
        "params": command.params,
        "status": command.status,
        "result": command.result,
        "no_data": command.no_data,
        "records": command.records,
        "error": command.error,
        "sender": command.sender,
        "created_at": moment(command.created),
        "updated_at": moment(command.updated),
        "expires_at": moment(command.expires),
        "frames": [{"time": moment(f.time), "direction": f.direction, "text": f.text} for f in command.frames],
    }
