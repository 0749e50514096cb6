"""Running a trial on each store, and reporting its checks."""

import asyncio
import shutil
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from pathlib import Path


async def on_each_store(stores: list[str], trial: Callable[[Path, str], Awaitable[bool]]) -> None:
    Path(".tools").mkdir(exist_ok=True)
    for store in stores:
        directory = Path(tempfile.mkdtemp(prefix="chaos-", dir=".tools")).absolute()
        if not await trial(directory, store):
            sys.exit(f"Failed. The logs are in {directory}")
        shutil.rmtree(directory)


@asynccontextmanager
async def running(*loops: Coroutine) -> AsyncIterator[None]:
    """Runs them until the block ends. One that fails ends the trial, which could else pass for want of its traffic."""
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(each) for each in loops]
        yield
        for task in tasks:
            task.cancel()


async def settled(checks: list[Callable[[], Awaitable[dict[str, int]]]], seconds: float) -> dict[str, int]:
    """Repeats each check until all its counts are 0, or the time is up. Gives the last counts."""
    deadline, counts = time.monotonic() + seconds, {}
    for check in checks:
        while True:
            began = time.monotonic()
            counts |= (found := await check())
            if began > deadline or not any(found.values()):
                break
            # A check holds up the relays, which share its loop. Leave them most of the time.
            await asyncio.sleep(1 + 4 * (time.monotonic() - began))
    return counts


def report(directory: Path, counts: dict[str, int]) -> bool:
    """Prints the counts, with that of tracebacks, and says whether all are 0."""
    tracebacks = sum(log.read_text().count("Traceback") for log in directory.glob("envbridge*.log"))
    for what, count in (counts | {"tracebacks in the logs": tracebacks}).items():
        print(f"  {count:6} {what}", flush=True)
    return not (tracebacks or any(counts.values()))
