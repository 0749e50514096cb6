"""A bridge whose alarm job is stepped by the test, and hours as stations of both habits stamp them."""

from contextlib import asynccontextmanager
from datetime import timedelta

from envbridge.processors.alarms.processor import AlarmProcessor
from envbridge.store.log.history import decode
from envproto.record import Period
from tests.api.support import bridge
from tests.support.basics import NOON, record

HOUR = timedelta(hours=1)
MIDNIGHT = NOON - 12 * HOUR


def hour(start, value, stamp="start", flag="N", station="A", **figures):
    """The COD of the hour from `start` o'clock, under its legacy code."""
    period = Period(MIDNIGHT + start * HOUR, MIDNIGHT + (start + 1) * HOUR)
    reading = {"Avg": value, "Flag": flag, "code": "w01018", "name": "cod", "unit": "mg/L"} | figures
    time = period.start if stamp == "start" else period.end
    return record(station, kind="hour", time=time, period=period, values={"011": reading}, st="32", code="2061")


class Rig:
    def __init__(self, api):
        self.api, self.context, self.processor = api, api.context, AlarmProcessor(api.context)

    async def feed(self, *records):
        await self.api.store(*records)
        await self.processor.step()

    async def logged(self, station="A"):
        """The alarm records, in the order stored."""
        consumer = self.context.store.consumer("test")
        found = await consumer.read(consumer.start, 10_000)
        return [decode(each) for each in found if each.kind == "alarm" and each.station == station]

    async def events(self):
        """Each alarm record's state, the o'clock at which its period starts, and its value."""
        return [(each.alarm.state, each.period.start.hour, each.alarm.value) for each in await self.logged()]


@asynccontextmanager
async def rig(directory, url, services=("api",), **table):
    async with bridge(directory, services, store={"url": url} if url else {}, node="one", **table) as api:
        made = Rig(api)
        with api.context.registry.watching(lambda stations: made.processor.settings_changed(stations)):
            yield made
