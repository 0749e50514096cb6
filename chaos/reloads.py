"""The `reload` faults: the configuration changes under load, and no station may notice."""

import asyncio
import signal
import tomllib
from collections import Counter
from contextlib import suppress

import httpx
import tomli_w

from chaos.faults import SETTLING, Fault
from chaos.world import World
from tests.support.basics import until
from tests.support.servers import Bridge
from tests.support.stations import Fleet

DROPPED = "connections of stations that a reload closed"
MISJUDGED = "reloads that were wrongly refused or applied"


class Reloads:
    """`failures` counts what went wrong in the `faults`."""

    def __init__(self, world: World, fleet: Fleet, http: httpx.AsyncClient) -> None:
        self._world, self._fleet, self._http = world, fleet, http
        self.failures = Counter(dict.fromkeys((DROPPED, MISJUDGED), 0))
        self.faults: dict[str, Fault] = {"reload": self._reload, "reload a bad file": self._reload_bad_file}

    async def _reload(self, seconds: float) -> None:
        """Twice: by signal, and then through the API."""
        dropped = self._fleet.dropped
        for bridge in self._world.bridges:
            _change_everything(bridge)
            bridge.process.send_signal(signal.SIGHUP)
        await asyncio.sleep(min(seconds, 2))
        for bridge in self._world.bridges:
            _change_everything(bridge)
        self.failures[MISJUDGED] += await self._post() != 200
        await self._fleet.progress(2, SETTLING)
        self.failures[DROPPED] += self._fleet.dropped - dropped

    async def _reload_bad_file(self, _seconds: float) -> None:
        file = self._world.bridges[-1].config
        good = file.read_text()
        file.write_text(f"{good}\n[[listners]]\n")
        self.failures[MISJUDGED] += await self._post() != 422
        file.write_text(good)

    async def _post(self) -> int:
        async def status() -> int | None:
            with suppress(httpx.HTTPError):  # it may still be getting over the last fault
                answer = (await self._http.post("/reload", timeout=SETTLING)).status_code
                return answer if answer not in (409, 503) else None

        return await until(status, SETTLING)


def _change_everything(bridge: Bridge) -> None:
    """Alters a harmless key of every listener, destination and device, so that each restarts."""
    table = tomllib.loads(bridge.config.read_text())
    for section in ("brokers", "centres", "outputs"):
        for entry in table.get(section, ()):
            entry["max_backlog"] = entry.get("max_backlog", 10**9) + 1
    for entry in table["listeners"]:
        entry["max_connections"] = entry.get("max_connections", 50_000) + 1
    for entry in table["devices"]:
        entry["max_drift"] = entry.get("max_drift", 120) + 1
    bridge.config.write_text(tomli_w.dumps(table))
