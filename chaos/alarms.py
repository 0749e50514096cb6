"""The alarms that the swinging stations' readings call for, compared with the API, the brokers and the robot."""

import re
from collections import Counter
from datetime import datetime
from typing import NamedTuple

import httpx

from chaos.ledger import Ledger, alarm_key, listing
from chaos.world import SWINGING, World
from tests.support.basics import NOON
from tests.support.stations import SWING, Fleet, is_high

MISJUDGED = "raises and clears that the API lacks, repeats or should not have"
UNANNOUNCED = "raises and clears that a broker lacks, or has and the API has not"
UNTOLD = "raises and clears that the robot lacks"

_NOTICE = re.compile(r"(ALARM|Cleared) .*? (\d+) mg/L")


class Event(NamedTuple):
    """A raise or a clear, and the number of the record that caused it."""

    id: str
    state: str
    station: str
    number: int


class Alarms:
    """`listed` is how many raises and clears the API had at the last check."""

    def __init__(self, world: World, fleet: Fleet, ledger: Ledger, http: httpx.AsyncClient) -> None:
        self._world, self._fleet, self._ledger, self._http = world, fleet, ledger, http
        self.listed = 0

    async def failures(self) -> dict[str, int]:
        events = [
            Event(alarm["id"], state, alarm["station"], _number(alarm[key]))
            for alarm in await listing(self._http, "/alarms")
            for state, key in (("raised", "time"), ("cleared", "cleared"))
            if alarm[key]
        ]
        self.listed = len(events)
        owed = {each for each in events if (each.id, each.state) not in self._ledger.excused_alarms}
        return {
            MISJUDGED: sum(self._misjudged(station, events) for station in {*SWINGING, *(e.station for e in events)}),
            UNANNOUNCED: sum(self._unannounced(each.payloads, set(events), owed) for each in self._world.subscribers),
            UNTOLD: self._untold(owed),
        }

    def _misjudged(self, station: str, events: list[Event]) -> int:
        """Walks the station's numbers. An excused one may or may not have been judged, and any other must have."""
        unexplained = Counter((each.number, each.state) for each in events if each.station == station)
        last = self._fleet.acknowledged[station] if station in SWINGING else -1
        is_raised, lacking = False, 0
        for number in range(1, last + 2):  # the one after the last may have been stored too
            if is_high(station, number) == is_raised:
                continue
            if unexplained[due := (number, "cleared" if is_raised else "raised")]:
                unexplained[due] -= 1
            elif number > last or (station, number) in self._ledger.excused:
                continue
            else:
                lacking += 1
            is_raised = not is_raised
        return lacking + unexplained.total()

    def _unannounced(self, payloads, listed: set[Event], owed: set[Event]) -> int:
        records = [record for station in SWINGING for record in payloads(f"envbridge/data/{station}/alarm")]
        published = {Event(*alarm_key(each), each["station"], _number(each["time"])) for each in records}
        # A restore takes back the alarms of the records that it excuses, and of the one then on its way.
        taken_back = {(station, number + more) for station, number in self._ledger.excused for more in (0, 1)}
        return len(owed - published) + sum((e.station, e.number) not in taken_back for e in published - listed)

    def _untold(self, owed: set[Event]) -> int:
        outputs = self._world.outputs
        told = {
            ("raised" if word == "ALARM" else "cleared", int(value) % SWING)
            for text in outputs.notices
            for word, value in _NOTICE.findall(text)
        }
        return sum((each.state, each.number) not in told for each in owed if each.station == outputs.noticed)


def _number(time: str) -> int:
    return int((datetime.fromisoformat(time) - NOON).total_seconds())
