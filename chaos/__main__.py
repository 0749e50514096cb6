"""`make chaos`: exits 0 if every promise held. With --unsafe, exits 0 only if the build's flaw was caught."""

import argparse
import random
import sys
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path

import httpx

from chaos.accidents import UNCOUNTED, UNNOTICED, UNREPORTED, Accidents
from chaos.alarms import MISJUDGED, UNANNOUNCED, UNTOLD, Alarms
from chaos.commander import TWICE, Commander
from chaos.faults import SETTLING, Fault
from chaos.jobs import MISCOUNTED, REPEATED, Jobs
from chaos.ledger import GONE, UNDELIVERED, WRONG, Ledger
from chaos.outputs import lacks
from chaos.reloads import Reloads
from chaos.trials import on_each_store, report, running, settled
from chaos.world import STORES, World
from envbridge.tasks import run_loop
from tests.support.basics import until
from tests.support.stations import Fleet

DURATIONS = (0.2, 0.5, 1, 1, 2, 2, 3, 12)
"""Seconds. The longest outlasts a lease."""

FLAWS = {
    # a build in bridge.py: the faults that bring its flaw out, and the checks that must then fail
    # Nothing leaves history in the first minute, so trusted-clock needs --faults 6 and silent-eviction --faults 40.
    "early-ack": ("kill", [UNDELIVERED]),
    "ignored-status": ("webhook answer", [lacks("the webhook"), lacks("Influx")]),
    "ignored-code": ("robot refuse", [UNTOLD]),
    "short-batch": ("Kafka", [lacks("Kafka")]),
    "silent-damage": ("damage", [UNREPORTED, UNDELIVERED]),
    "silent-eviction": ("fill Redis", [UNCOUNTED, GONE]),
    "wrong-value": ("cut", [WRONG]),
    "trusted-clock": ("years", [UNNOTICED, GONE]),
    "trusted-backup": ("restore", [TWICE]),
    "forgotten-alarm": ("kill", [MISJUDGED]),
    "unsent-alarm": ("cut", [UNANNOUNCED]),
    "repeated-job": ("cut", [REPEATED]),
    "miscounted-job": ("cut", [MISCOUNTED]),
}


async def afflict(faults: dict[str, Fault], fleet: Fleet, chance: random.Random, options: argparse.Namespace) -> int:
    words = [FLAWS[options.unsafe][0]] if options.unsafe else options.only
    kinds = [name for name in faults if any(word in name for word in words)]
    if not kinds:
        sys.exit(f"No fault has such a name. This store has: {', '.join(faults)}")
    count = len(kinds) if options.once else options.faults // len(options.stores)
    # Every kind of fault comes once before any comes again.
    names = [name for _ in range(count) for name in chance.sample(kinds, len(kinds))][:count]
    plan = [(name, chance.choice(DURATIONS) * chance.uniform(1, 1.1)) for name in names]
    for number, (name, seconds) in enumerate(plan, 1):
        print(f"{number:4} {name}, {seconds:.1f} s", flush=True)
        await faults[name](seconds)
        await fleet.progress(2, SETTLING)
    return count


async def trial(options: argparse.Namespace, directory: Path, store: str) -> bool:
    world, chance = World(directory, store, options.unsafe), random.Random(options.seed)
    async with AsyncExitStack() as stack:
        await world.start(stack)
        http = await stack.enter_async_context(httpx.AsyncClient(base_url=f"{world.api}/api/v1", trust_env=False))
        async with Fleet(world.ports, pause=0.04 if options.unsafe == "early-ack" else 0.1, patience=2) as fleet:
            ledger, commander, jobs = Ledger(world, fleet), Commander(world, fleet, http), Jobs(fleet, http)
            accidents = Accidents(world, fleet, ledger, commander, jobs, http, chance)
            reloads, alarms = Reloads(world, fleet, http), Alarms(world, fleet, ledger, http)
            await fleet.progress()
            async with running(commander.run(), jobs.run()):
                faults = await afflict(world.faults | accidents.faults | reloads.faults, fleet, chance, options)
            with suppress(TimeoutError):
                await until(jobs.finished, SETTLING)
                await until(commander.finished, SETTLING)
        await ledger.note_polled(http)
        checks = [alarms.failures, ledger.at_destinations, partial(world.outputs.failures, ledger)]
        delivery = await settled(checks, 10 if options.unsafe else SETTLING)
        print(f"{store}: {faults} faults, {len(ledger.acknowledged()):,} records, {alarms.listed:,} raises and clears")
        broken = {
            **delivery,
            **await ledger.in_the_end(http, world.outputs.copies()),
            **await commander.failures(),
            **await jobs.failures(),
            **accidents.failures,
            **reloads.failures,
        }
    print(f"{len(ledger.excused):,} records were reported as damaged, or were newer than a restored backup")
    print(f"{len(ledger.evicted):,} delivered records were evicted from a full Redis")
    held = report(directory, broken)
    return all(broken[check] for check in FLAWS[options.unsafe][1]) if options.unsafe else held


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--faults", type=int, default=200, help="in all, shared among the stores")
parser.add_argument("--once", action="store_true", help="each kind of fault once on each store, in place of --faults")
parser.add_argument("--only", nargs="+", default=[""], metavar="WORD", help="only faults with such a word in the name")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--stores", nargs="+", choices=STORES, default=STORES)
parser.add_argument("--unsafe", nargs="?", const="early-ack", choices=FLAWS, help="run a build with this flaw")
arguments = parser.parse_args()
run_loop(on_each_store(arguments.stores, partial(trial, arguments)))
