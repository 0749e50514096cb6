"""The app that starts jobs."""

import asyncio
from collections import Counter

import httpx

from chaos.commander import is_untrue, post_until_taken
from chaos.ledger import listing
from chaos.world import METER, STATIONS
from tests.support.stations import Fleet

REPEATED = "jobs' commands that a station ran twice"
MISCOUNTED = "jobs whose counts or outcomes are untrue"

_CHOSEN = [METER, *STATIONS[::2]]  # The meter takes no samples, so each job also has a failure to count.
_RATE = 2
"""Stations a second. A job then takes about as long as the pause before the next, so most faults meet one."""
_PAUSE = 4


class Jobs:
    """Has many stations take a sample. Each job has its own code, and is retried under its key."""

    def __init__(self, fleet: Fleet, http: httpx.AsyncClient) -> None:
        self._fleet, self._http = fleet, http
        self._codes: list[str] = []
        self._ids: dict[str, str] = {}
        self.turn = asyncio.Lock()
        """Hold it to pause `run`."""

    async def run(self) -> None:
        while True:
            async with self.turn:
                await self.ask()
            await asyncio.sleep(_PAUSE)

    async def ask(self) -> None:
        self._codes.append(code := f"j{len(self._codes):05}")
        request = {"stations": _CHOSEN, "command": "sample_now", "params": {"code": code}}
        self._ids[code] = await post_until_taken(self._http, "/jobs", request | {"rate": _RATE, "expires_in": 30}, code)

    async def finished(self) -> bool:
        return all(job["ended_at"] for job in await listing(self._http, "/jobs"))

    async def failures(self) -> dict[str, int]:
        jobs = {job["id"]: job for job in await listing(self._http, "/jobs")}
        ended = {code: jobs[each] for code, each in self._ids.items() if each in jobs and jobs[each]["ended_at"]}
        outcomes = sum((Counter(job["counts"]) for job in ended.values()), Counter())
        print(f"Jobs: {len(self._ids)}, with the outcomes {dict(outcomes)}")
        return {
            REPEATED: sum(count > 1 for (_, code), count in self._fleet.executed.items() if code in self._codes),
            "jobs that did not end, or are forgotten": len(self._ids) - len(ended),
            MISCOUNTED: sum([not await self._is_true(code, job) for code, job in ended.items()]),
        }

    async def _is_true(self, code: str, job: dict) -> bool:
        stations = await listing(self._http, f"/jobs/{job['id']}/stations")
        return (
            [each["station"] for each in stations] == sorted(_CHOSEN)
            and job["total"] == job["done"] == len(_CHOSEN)
            and Counter(job["counts"]) == Counter(each["status"] for each in stations)
            and not any(is_untrue(each["status"], (each["station"], code) in self._fleet.executed) for each in stations)
        )
