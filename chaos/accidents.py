"""Faults of the store: damage, a full Redis, a clock that is years out, resharding, and a restore."""

import asyncio
import json
import signal
import sys
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from random import Random
from typing import TypeVar

import httpx
import redis

from chaos import damage
from chaos.commander import VISITOR, Commander
from chaos.faults import SETTLING, Fault
from chaos.jobs import Jobs
from chaos.ledger import Ledger, alarm_key, history, reading, store_health
from chaos.world import STATIONS, World
from envbridge.store.codec import Codec
from envbridge.store.types import Row
from tests.support.basics import until
from tests.support.servers import program
from tests.support.stations import Fleet

UNREPORTED = "damages that the store did not report as they were"
UNNOTICED = "jumps of the clock that the store did not report"
UNCOUNTED = "evictions that the store did not report"
ABORTED = "reshards that aborted"

_YEAR = 365 * 86400
_REPORTING = 30  # seconds

T = TypeVar("T")


class Accidents:
    """`faults` are those that this world's store can meet. `failures` counts what went wrong in them."""

    def __init__(
        self,
        world: World,
        fleet: Fleet,
        ledger: Ledger,
        commander: Commander,
        jobs: Jobs,
        http: httpx.AsyncClient,
        chance: Random,
    ) -> None:
        self._world, self._fleet, self._ledger = world, fleet, ledger
        self._commander, self._jobs, self._http, self._chance = commander, jobs, http, chance
        self.failures = Counter(dict.fromkeys((UNREPORTED, UNNOTICED, UNCOUNTED, ABORTED), 0))
        self.faults: dict[str, Fault] = {
            "set the clock years ahead": partial(self._jump, 1),
            "set the clock years behind": partial(self._jump, -1),
            "back up and restore": self._restore,
        }
        if world.redis:
            self.faults["damage an entry"] = self._damage_redis
            self.faults["fill Redis"] = self._fill_redis
        else:
            self.faults["damage a page"] = partial(self._damage_file, damage.zero_a_page)
            self.faults["damage a bit"] = partial(self._damage_file, damage.flip_a_bit)
        if len(world.redis) > 1:
            self.faults["reshard"] = self._reshard

    @asynccontextmanager
    async def _backlog(self) -> AsyncIterator[None]:
        """Stops a broker meanwhile, so that the newest records have yet to be delivered."""
        broker = self._world.brokers[0]
        await asyncio.to_thread(broker.stop)
        await self._fleet.progress(5, SETTLING)
        yield
        await asyncio.to_thread(broker.start)

    @asynccontextmanager
    async def _stopped(self) -> AsyncIterator[None]:
        await asyncio.gather(*(asyncio.to_thread(bridge.stop) for bridge in self._world.bridges))
        yield
        await asyncio.gather(*(asyncio.to_thread(bridge.start) for bridge in self._world.bridges))

    async def _health(self) -> dict:
        return await _answer(partial(store_health, self._http))

    async def _damage_file(self, harm: Callable[..., list[bytes]], _seconds: float) -> None:
        before = await self._health()
        async with self._backlog(), self._stopped():
            bodies = harm(self._world.directory / "data/envbridge.db", self._chance)
        await self._excuse_if_reported(bodies, before["lost"])

    async def _damage_redis(self, _seconds: float) -> None:
        before, kind = await self._health(), redis.RedisCluster if len(self._world.redis) > 1 else redis.Redis
        async with self._backlog():
            client = kind("127.0.0.1", self._world.redis[0].port, protocol=2)
            bodies = damage.flip_an_entry(client, self._chance.choice(STATIONS), self._chance)
        await self._excuse_if_reported(bodies, before["lost"])

    async def _excuse_if_reported(self, bodies: list[bytes], lost_before: int) -> None:
        hit = [json.loads(Codec().unpack(Row(0, 0, "", "realtime", 0, 0, 0, 0, 0, body))[0]) for body in bodies]

        async def reported() -> bool:
            with suppress(httpx.HTTPError):  # a forwarder may have read it while it was whole
                await history(self._http, hit[0]["station"])
            return (await self._health())["lost"] == lost_before + len(hit)

        try:
            await until(reported, _REPORTING)
            self._ledger.excused |= {reading(each) for each in hit if each["values"]}
            self._ledger.excused_alarms |= {alarm_key(each) for each in hit if each["kind"] == "alarm"}
        except TimeoutError:
            print(f"     {len(hit)} were hit and {lost_before} lost before, but the store says {await self._health()}")
            self.failures[UNREPORTED] += 1

    async def _fill_redis(self, seconds: float) -> None:
        """The store makes room by evicting delivered records. Only history may then lack them."""
        lacking = partial(_answer, partial(self._ledger.lacking_in_history, self._http))
        counted, before = (await self._health())["evicted"], await lacking()
        client = self._world.redis[-1].client
        client.config_set("maxmemory", 1)
        await asyncio.sleep(seconds)
        client.config_set("maxmemory", 0)
        await self._fleet.progress(2, SETTLING)
        last, after = None, await lacking()
        while after != last:  # an eviction may still have been under way
            last, after = after, await lacking()
        evicted = after - before

        async def reported() -> bool:  # Its count also has the meter's records and alarms.
            return (await self._health())["evicted"] >= counted + len(evicted)

        try:
            await until(reported, _REPORTING)
            self._ledger.evicted |= evicted
        except TimeoutError:
            print(f"     {len(evicted)} went and {counted} before, but the store says {await self._health()}")
            self.failures[UNCOUNTED] += 1

    async def _jump(self, direction: int, _seconds: float) -> None:
        """There and back. Half the time a process starts with the wrong clock."""
        for offset in (direction * self._chance.uniform(2, 10) * _YEAR, 0):
            self._world.set_clock(offset)
            if offset and self._chance.random() < 0.5:
                bridge = self._chance.choice(self._world.bridges)
                await asyncio.to_thread(bridge.stop, signal.SIGKILL)
                await asyncio.to_thread(bridge.start)
            try:
                await until(partial(self._has_noticed, offset), _REPORTING)  # and so retention has run
            except TimeoutError:
                self.failures[UNNOTICED] += 1
            await self._fleet.progress(2, SETTLING)

    async def _has_noticed(self, offset: float) -> bool:
        return abs((await self._health())["uncounted_seconds"] - offset) < _YEAR

    async def _reshard(self, _seconds: float) -> None:
        cli, entry = (program("redis-cli"), "--cluster"), f"127.0.0.1:{self._world.redis[0].port}"
        await until(partial(self._succeeds, *cli, "check", entry), SETTLING)
        owned = {node.client.execute_command("CLUSTER", "MYID"): 0 for node in self._world.redis[1:]}
        for first, last, (_, _, owner, *_) in self._world.redis[0].client.execute_command("CLUSTER", "SLOTS"):
            if owner in owned:
                owned[owner] += last - first + 1
        target, source = sorted(owned, key=owned.get)
        slots = self._chance.randrange(owned[source] // 2, owned[source])  # with none left it would become a replica
        options = f"--cluster-from {source} --cluster-to {target} --cluster-slots {slots} --cluster-yes"
        self.failures[ABORTED] += not await self._succeeds(*cli, "reshard", entry, *options.split())

    async def _restore(self, _seconds: float) -> None:
        """The backup holds a backlog, and a queued command and a job that both go on before the restore."""
        backup = self._world.directory / f"backup-{len(self._commander.asked)}"
        # A restore forgets newer commands and their keys, so an app that retried one would be asking anew.
        async with self._commander.turn, self._jobs.turn:
            await self._commander.introduce_visitor()
            async with self._backlog():
                code = await self._commander.ask(VISITOR, expires_in=600)
                await self._jobs.ask()
                in_backup = self._ledger.acknowledged()
                await self._store_command("backup", backup)
                await self._commander.visit(code)
                async with self._stopped():
                    await self._store_command("restore", backup)
                    self._ledger.excused |= self._ledger.acknowledged() - in_backup
            await self._commander.visit(code)

    async def _store_command(self, *words: object) -> None:
        config = self._world.bridges[0].config
        if not await self._succeeds(sys.executable, "-m", "envbridge", "store", *words, "--config", config):
            raise RuntimeError(f"envbridge store {words[0]} failed; see {self._world.directory}/envbridge-tools.log")

    async def _succeeds(self, *command: object) -> bool:
        with (self._world.directory / "envbridge-tools.log").open("ab") as log:
            process = await asyncio.create_subprocess_exec(*map(str, command), stdout=log, stderr=log)
        return await process.wait() == 0


async def _answer(ask: Callable[[], Awaitable[T]]) -> T:
    """Asks until the API answers: it may still be getting over the last fault."""
    async with asyncio.timeout(SETTLING):
        while True:
            with suppress(httpx.HTTPError):
                return await ask()
            await asyncio.sleep(0.1)
