"""What was acknowledged, compared with what the destinations and the store's history hold."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime, timedelta
from itertools import chain

import httpx

from chaos.faults import SETTLING
from chaos.world import METER, STATIONS, World
from tests.support.basics import NOON, until
from tests.support.stations import Fleet, is_whole_reading, number_in, out_of_order, values_of

UNDELIVERED = "acknowledged records that a broker or the centre lacks"
GONE = "acknowledged records that history lacks"
WRONG = "wrong records at a broker, at an output or in history"

Reading = tuple[str, int]
"""A station, and the number that it sent."""


def reading(record: dict) -> Reading:
    return record["station"], number_in(record)


def alarm_key(record: dict) -> tuple[str, str]:
    return record["alarm"]["id"], record["alarm"]["state"]


async def listing(http: httpx.AsyncClient, path: str) -> list[dict]:
    items, params = [], {"limit": 1000}
    while True:
        page = (await http.get(path, params=params, timeout=SETTLING)).raise_for_status().json()
        items += page["items"]
        if not page["next"]:
            return items
        params["cursor"] = page["next"]


async def history(http: httpx.AsyncClient, station: str) -> list[dict]:
    return await listing(http, f"/stations/{station}/records")


async def store_health(http: httpx.AsyncClient) -> dict:
    return (await http.get("/store")).raise_for_status().json()


class Ledger:
    """Its checks give counts by name, each of which should be 0."""

    def __init__(self, world: World, fleet: Fleet) -> None:
        self._world, self._fleet = world, fleet
        self.excused: set[Reading] = set()
        """Those that damage hit and the store reported, or that came between a backup and its restore."""
        self.excused_alarms: set[tuple[str, str]] = set()
        """The `alarm_key` of each alarm record that damage hit and the store reported."""
        self.evicted: set[Reading] = set()
        """Those that a full Redis gave up. They are excused from history, and from no destination."""
        self.polled: set[str] = set()
        """The ids of the meter's stored records. Nobody acknowledges those, so the store is their ledger."""

    def acknowledged(self) -> set[Reading]:
        return {(station, n + 1) for station, count in self._fleet.acknowledged.items() for n in range(count)}

    def owed(self) -> set[Reading]:
        return self.acknowledged() - self.excused

    def may_have_sent(self, station: str, number: int) -> bool:
        return 0 < number <= self._fleet.acknowledged[station] + 1

    async def note_polled(self, http: httpx.AsyncClient) -> None:
        reads = self._world.meter.reads
        await until(lambda: self._world.meter.reads > reads + 5, SETTLING)  # polling has resumed by itself
        self.polled = {record["id"] for record in await history(http, METER)}

    async def at_destinations(self) -> dict[str, int]:
        subscribers, centre, topic = self._world.subscribers, self._world.centre, f"envbridge/data/{METER}/"
        at_brokers = sum(len(set(self._fleet.missing(each.messages)) - self.excused) for each in subscribers)
        at_centre = sum(number not in centre.numbers[station] for station, number in self.owed() if station in STATIONS)
        unpublished = sum(len(self.polled - {record["id"] for record in each.payloads(topic)}) for each in subscribers)
        return {UNDELIVERED: at_brokers + at_centre, "stored Modbus records that a broker lacks": unpublished}

    async def stored(self, http: httpx.AsyncClient) -> list[dict]:
        return [record for station in self._fleet.acknowledged for record in await history(http, station)]

    async def lacking_in_history(self, http: httpx.AsyncClient) -> set[Reading]:
        owed = self.owed()  # first, as the stations may still be sending
        return owed - self.evicted - {reading(each) for each in await self.stored(http) if is_whole_reading(each)}

    async def in_the_end(self, http: httpx.AsyncClient, at_outputs: Iterable[dict] = ()) -> dict[str, int]:
        subscribers, stored = self._world.subscribers, await self.stored(http)
        # A poller that thaws may store a reading that it took before another took over.
        disordered = [station for each in subscribers for station in out_of_order(each.messages) if station != METER]
        if disordered:
            print(f"Out of order: {disordered}")
        if gone := self.owed() - self.evicted - {reading(each) for each in stored if is_whole_reading(each)}:
            print(f"Among those that history lacks: {sorted(gone)[:10]}")
        return {
            GONE: len(gone),
            WRONG: self._wrong(chain(stored, at_outputs, *(each.payloads() for each in subscribers))),
            "stations out of order at a broker": len(disordered),
        }

    def _wrong(self, records: Iterable[dict]) -> int:
        """Those that their station did not send, or whose copies differ."""
        copies = defaultdict(list)
        for record in records:
            if record["kind"] != "alarm":
                copies[record["station"], record["id"]].append(record)
        return sum(
            not self._was_sent(first) or any(other["values"] != first["values"] for other in others)
            for first, *others in copies.values()
        )

    def _was_sent(self, record: dict) -> bool:
        if record.get("partial") and record["protocol"] == "sl651":  # with a packet missing, it has no values
            return not record["values"]
        station, number = reading(record)
        if station == METER:
            return 0 <= number <= self._world.meter.reads
        if station in self._fleet.acknowledged and not self.may_have_sent(station, number):
            return False
        if record["protocol"] == "sl651":
            return datetime.fromisoformat(record["time"]) == NOON + timedelta(minutes=number)
        return record["protocol"] == "szy206" or (
            datetime.fromisoformat(record["time"]) == NOON + timedelta(seconds=number)
            and all(values_of(station, number).get(code) == value["Rtd"] for code, value in record["values"].items())
        )
