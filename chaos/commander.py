"""The app that sends commands."""

import asyncio
from collections import Counter
from contextlib import suppress
from functools import partial

import httpx

from chaos.faults import SETTLING
from chaos.world import METER, STATIONS, World
from tests.support.basics import until
from tests.support.stations import Fleet

OPEN = ("queued", "sent", "accepted")
VISITOR = "visitor"
"""A station that is mostly away, so that a command can wait for it."""
TWICE = "commands that ran twice"


def code_of(number: int) -> str:
    return f"c{number:05}"


def is_untrue(status: str, has_run: bool) -> bool:
    return status != "unknown" and (status == "succeeded") != has_run


async def post_until_taken(http: httpx.AsyncClient, path: str, request: dict, key: str) -> str:
    """Tries under one idempotency key until the bridge has taken the request. Gives the id of what that made."""
    while True:
        with suppress(httpx.TransportError):
            for _ in range(2):  # as if the first answer was lost
                answer = await http.post(path, json=request, headers={"Idempotency-Key": key})
            if answer.is_success:
                return answer.json()["id"]
        await asyncio.sleep(0.3)


class Commander:
    """An app that takes samples and sets a valve. Each command has its own number, and is retried under its key."""

    def __init__(self, world: World, fleet: Fleet, http: httpx.AsyncClient) -> None:
        self._meter, self._fleet, self._http = world.meter, fleet, http
        self._visitor = Fleet({VISITOR: world.ports[STATIONS[0]]}, pause=0.1)
        self._requests: dict[str, tuple[str, dict]] = {}
        self.asked: dict[str, str] = {}
        """The commands' ids, by their codes."""
        self.turn = asyncio.Lock()
        """Hold it to pause `run`."""

    async def run(self) -> None:
        while True:
            for station in (METER, *(each for each in STATIONS if each in self._fleet.acknowledged)):
                async with self.turn:
                    await self.ask(station)
                await asyncio.sleep(0.3)

    async def ask(self, station: str, expires_in: int = 30) -> str:
        """Gives the command's code, once the bridge has taken it."""
        code = code_of(number := len(self._requests))
        request = {"command": "sample_now", "params": {"code": code}, "wait": 0, "expires_in": expires_in}
        if station == METER:
            request |= {"command": "write_point", "params": {"point": "valve", "value": number}}
        self._requests[code] = f"/stations/{station}/commands", request
        await self.send(code)
        return code

    async def send(self, code: str) -> None:
        self.asked[code] = await post_until_taken(self._http, *self._requests[code], code)

    async def introduce_visitor(self) -> None:
        async with self._visitor:
            await self._visitor.progress(1, SETTLING)

    async def visit(self, code: str) -> None:
        """The visitor connects, and stays until that command has ended."""
        async with self._visitor:
            await self._visitor.progress(3, SETTLING)
            await until(partial(self._has_ended, code), SETTLING)

    async def status(self, code: str) -> str:
        answer = await self._http.get(f"/commands/{self.asked[code]}")
        return "forgotten" if answer.status_code == 404 else answer.raise_for_status().json()["status"]

    async def finished(self) -> bool:
        for status in OPEN:
            if (await self._http.get("/commands", params={"status": status})).json()["items"]:
                return False
        return True

    def runs(self) -> Counter[str]:
        """How often each command has run, by its code."""
        sampled = Counter(code for _, code in (self._fleet.executed + self._visitor.executed).elements())
        written = Counter(map(code_of, self._meter.written.elements()))
        return Counter({code: sampled[code] + written[code] for code in self._requests})

    async def failures(self) -> dict[str, int]:
        statuses, runs = {code: await self.status(code) for code in self.asked}, self.runs()
        print(f"Commands: {dict(Counter(statuses.values()))}, of which {self._meter.written.total()} reached the meter")
        return {
            TWICE: sum(count > 1 for count in runs.values()),
            "commands that did not end, or are forgotten": sum(s in (*OPEN, "forgotten") for s in statuses.values()),
            "commands whose status is untrue": sum(is_untrue(s, runs[code] > 0) for code, s in statuses.items()),
        }

    async def _has_ended(self, code: str) -> bool:
        return await self.status(code) not in OPEN
