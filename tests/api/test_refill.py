"""A simulated terminal loses reports, and the bridge fetches them."""

import time
from datetime import datetime

import pytest

from envbridge.config.types import Address
from envbridge.simulator.sites import SITES
from envbridge.simulator.station import SimulatedStation
from envbridge.tasks import background
from envproto import Settings
from tests.api.support import with_gateway
from tests.support.basics import until

pytestmark = pytest.mark.integration
SITE = SITES["szy206"]
ADDRESS = SITE.station_id(1)


async def test_a_gap_in_timed_reports_is_seen_and_refilled(tmp_path):
    listener = {"protocol": "szy206", "bind": "127.0.0.1:0"}
    stations = [{"id": ADDRESS, "realtime_interval": 1, **SITE.settings}]
    async with with_gateway(tmp_path, listener, clock=time.time, stations=stations) as api:
        terminal = SimulatedStation(SITE, Settings(id=ADDRESS), interval=1, lose=3)

        async def gaps():
            rows = (await api.get("/reports/delivery", station=ADDRESS))["items"]
            return [gap["from"] for row in rows for gap in row["gaps"]]

        async def levels():
            records = (await api.get(f"/stations/{ADDRESS}/records"))["items"]
            return {each["time"]: each["values"]["level"]["Rtd"] for each in records if "level" in each["values"]}

        async def lost_between_two_reports():
            times = await levels()
            return times and next((gap for gap in await gaps() if min(times) < gap < max(times)), None)

        async with background(terminal.play(Address("127.0.0.1", dict(api.context.listening)["szy206"].port))):
            lost = await until(lost_between_two_reports)
            queued = (await api.json("POST", f"/stations/{ADDRESS}/backfill", 202))["items"]
            assert {command["command"] for command in queued} == {"get_unconfirmed"}

            async def refilled():
                return (await levels()).get(lost)

            assert await until(refilled) == SITE.value(ADDRESS, "level", datetime.fromisoformat(lost).timestamp())
            assert lost not in await gaps()
