"""`make upgrade`: follows docs/guides/upgrade.md from the last release, under load. Exits 0 if nothing was lost."""

import argparse
import asyncio
import shutil
import subprocess
import sys
import time
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

import httpx

from chaos.commander import VISITOR, Commander
from chaos.faults import SETTLING
from chaos.ledger import Ledger, reading, store_health
from chaos.trials import on_each_store, report, running, settled
from chaos.world import STORES, World
from envbridge.tasks import run_loop
from tests.support.basics import until
from tests.support.servers import ROOT, Bridge
from tests.support.stations import Fleet, is_whole_reading

RELEASE, VERSION = "9eaacf0", "0.1.0"
"""The last release. This one has all its dependencies, so it runs in the same environment."""
_BACKLOG = 100
"""Records of each station."""
_FIRST = {"api", "forwarder", "uplink"}
"""The services whose processes are replaced first, and together."""


class ReleasedWorld(World):
    """As much of the world as the last release has, run by that release."""

    protocols = World.protocols[:2]
    processes = (("gateway",), ("gateway",), ("poller",), ("forwarder",), ("forwarder",), ("api", "uplink"))

    def __init__(self, directory: Path, store: str, unsafe: str | None) -> None:
        super().__init__(directory, store, unsafe)
        self._new, self.launcher = self.launcher, _unpack_release(directory / "release")

    async def _outputs_and_alarms(self) -> dict[str, object]:
        return {}

    async def _other_listeners(self, gateway: str) -> list[dict[str, object]]:
        return []

    async def upgrade(self) -> None:
        if not self.redis:
            await _each(Bridge.stop, self.bridges)
            await asyncio.to_thread(shutil.copytree, self.directory / "data", self.directory / "way-back")
            await _each(self._check, self.bridges)
            await _each(self._start_new, self.bridges)
            return
        for node in self.redis:
            node.client.bgsave()
            await until((node.directory / "dump.rdb").exists, SETTLING)
        await _each(self._check, self.bridges)
        first = [bridge for bridge, runs in zip(self.bridges, self.processes, strict=True) if _FIRST & set(runs)]
        for group in (first, *([bridge] for bridge in self.bridges if bridge not in first)):
            await _each(Bridge.stop, group)
            await _each(self._start_new, group)

    def _check(self, bridge: Bridge) -> None:
        subprocess.run([*self._new, "check", "--config", bridge.config], stdout=subprocess.DEVNULL, check=True)

    def _start_new(self, bridge: Bridge) -> None:
        bridge.command[: len(self.launcher)] = self._new
        bridge.start()


def _unpack_release(folder: Path) -> list[str]:
    """Gives the command that runs it."""
    folder.mkdir()
    archive = subprocess.run(["git", "archive", RELEASE, "services", "protocol-lib"], cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"This needs a clone that has the commit {RELEASE}; try: git fetch --unshallow")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    return ["env", f"PYTHONPATH={folder}/services:{folder}/protocol-lib", sys.executable, "-m", "envbridge"]


async def _each(step, bridges: list[Bridge]) -> None:
    await asyncio.gather(*(asyncio.to_thread(step, bridge) for bridge in bridges))


async def _is_rewritten(http: httpx.AsyncClient) -> bool:
    return not any("format 1" in warning for warning in (await store_health(http))["warnings"])


def _out_of_order(records: list[dict]) -> int:
    numbers: dict[str, list[int]] = {}
    for station, number in dict.fromkeys(map(reading, filter(is_whole_reading, records))):
        numbers.setdefault(station, []).append(number)
    return sum(each != sorted(each) for each in numbers.values())


async def trial(options: argparse.Namespace, directory: Path, store: str) -> bool:
    world = ReleasedWorld(directory, store, options.unsafe)
    async with AsyncExitStack() as stack:
        await world.start(stack)
        http = await stack.enter_async_context(httpx.AsyncClient(base_url=f"{world.api}/api/v1", trust_env=False))
        if (await http.get("/store")).status_code != 404:
            sys.exit(f"What runs is not {VERSION}, which has no such route as /store")
        async with Fleet(world.ports, pause=0.02, patience=2) as fleet:
            ledger, commander = Ledger(world, fleet), Commander(world, fleet, http)
            await fleet.progress(20, SETTLING)
            await commander.introduce_visitor()
            async with running(commander.run()):
                await asyncio.to_thread(world.brokers[0].stop)
                delivered = len(ledger.acknowledged())
                queued = await commander.ask(VISITOR, expires_in=600)
                await fleet.progress(_BACKLOG, SETTLING)
                before, old, began = await ledger.stored(http), len(ledger.acknowledged()), time.monotonic()
                await world.upgrade()
                seconds, during = time.monotonic() - began, len(ledger.acknowledged()) - old
                await asyncio.to_thread(world.brokers[0].start)
                await commander.send(queued)  # as an app would that never had its answer
                await commander.visit(queued)
                await until(partial(_is_rewritten, http), SETTLING)
                await fleet.progress(20, SETTLING)
            await until(commander.finished, SETTLING)
        await ledger.note_polled(http)
        delivery = await settled([ledger.at_destinations], 10 if options.unsafe else SETTLING)
        print(
            f"{store}: {len(ledger.acknowledged()):,} records; {old:,} from {VERSION}, {old - delivered:,} in a backlog"
        )
        print(f"The upgrade took {seconds:.0f} s, in which {during:,} were acknowledged")
        stored = await ledger.stored(http)
        after = {(each["station"], each["id"]): each for each in stored}
        broken = {
            **delivery,
            **await ledger.in_the_end(http),
            "stations out of order in history": _out_of_order(stored),
            "records that the upgrade altered": sum(
                after.get((each["station"], each["id"])) != each for each in before
            ),
            "records that the store reports as lost": (await store_health(http))["lost"],
            **await commander.failures(),
            "queued commands that did not run once": int(commander.runs()[queued] != 1),
        }
    return report(directory, broken)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--stores", nargs="+", choices=STORES, default=STORES)
parser.add_argument("--unsafe", metavar="FLAW", help="upgrade to a build with this flaw of bridge.py")
arguments = parser.parse_args()
run_loop(on_each_store(arguments.stores, partial(trial, arguments)))
