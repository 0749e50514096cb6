from pymodbus import FramerType

from envbridge.commands.service import Request
from tests.modbus.rig import DTU_LISTENER, Registers, device, modem
from tests.reload.support import reloadable
from tests.support.basics import until


async def reads(bridge, station, value):
    async def newest_is_it():
        records = (await bridge.get(f"/stations/{station}/records?order=desc&limit=1"))["items"]
        return records and records[0]["values"]["w01018"]["Rtd"] == value

    await until(newest_is_it)


async def test_devices_come_change_and_go_while_the_dtus_stay_connected(tmp_path):
    first, second = device("dtu://HUT1", station="A"), device("dtu://HUT2", station="B")
    moved = first | {"points": [{"code": "w01018", "register": 40002}]}
    async with Registers({0: [1, 2]}, FramerType.RTU) as server, reloadable(tmp_path, "poller") as bridge:
        await bridge.reload(devices=[first], listeners=[DTU_LISTENER])
        async with modem(bridge.port("modbus"), server, b"HUT1") as connection:
            await reads(bridge, "A", 1)
            outcome = await bridge.reload(devices=[moved], listeners=[DTU_LISTENER | {"idle_timeout": 600}])
            assert outcome["components"] == {"polling of A": "restarted", "modbus listener on port 0": "restarted"}
            await reads(bridge, "A", 2)
            assert "polling of A" not in (await bridge.reload(devices=[moved, second]))["components"]
            async with modem(bridge.port("modbus"), server, b"HUT2") as other:
                await reads(bridge, "B", 1)
                assert "get_realtime" in str(await bridge.get("/stations/B/commands/catalog"))
                await bridge.reload(devices=[moved])
                await until(other.done)

            async def offline():
                return not (await bridge.context.store.presence.get("B")).online

            await until(offline)
            await server.set(1, [3])
            await reads(bridge, "A", 3)
            assert not connection.done()


async def test_a_command_claimed_as_its_device_is_reloaded_waits_and_then_runs(tmp_path):
    async with Registers({0: [1]}) as server, reloadable(tmp_path, "poller") as bridge:
        meter = device(server.url, points=[{"code": "w01018", "register": 40001, "writable": True}])
        other = device(server.url, station="B")  # with no device left, the command runner would stop too
        await bridge.reload(devices=[meter, other])
        service, commands = bridge.context.commands, bridge.context.store.commands
        swap = commands.swap

        async def claim_during_a_reload(*change):
            commands.swap = swap
            await bridge.reload(devices=[other])
            return await swap(*change)

        commands.swap = claim_during_a_reload
        request = Request(command="write_point", params={"point": "w01018", "value": 7})
        command = await service.submit("A", request, "test")
        await until(lambda: bridge.table["devices"] == [other] and not service.in_progress)
        await bridge.reload(devices=[meter, other])
        assert (await service.outcome(command, 30)).status == "succeeded"
        assert await server.get(0, 1) == [7]


async def test_removing_the_last_device_leaves_the_rest_of_the_poller_running(tmp_path):
    (tmp_path / "in").mkdir()
    columns = [{"column": "COD", "code": "w01018"}]
    source = {"station": "B", "folder": "in", "time": "time", "columns": columns, "interval": 0.02}
    async with Registers({0: [1]}) as server, reloadable(tmp_path, "poller", sources=[source]) as bridge:
        meter = device(server.url, station="A")
        await bridge.reload(devices=[meter])
        await reads(bridge, "A", 1)
        stopped = (await bridge.reload(devices=[]))["components"]
        assert stopped["instruments"] == "stopped"
        assert not stopped.keys() & {"statistics", "alarms", "sources"}
        (tmp_path / "in/first.csv").write_text("time,COD\n2026-03-01 12:00:00,5\n")
        await reads(bridge, "B", 5)
        await server.set(0, [2])
        await bridge.reload(devices=[meter])
        await reads(bridge, "A", 2)


async def test_a_changed_source_restarts_and_takes_no_row_twice(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/first.csv").write_text("time,COD\n2026-03-01 12:00:00,1\n")
    columns = [{"column": "COD", "code": "w01018"}]
    source = {"station": "A", "folder": "in", "time": "time", "columns": columns, "interval": 0.02}
    async with reloadable(tmp_path, "poller") as bridge:
        await bridge.reload(sources=[source])
        await reads(bridge, "A", 1)
        outcome = await bridge.reload(sources=[source | {"interval": 0.03}])
        assert outcome["components"] == {"source of A": "restarted"}
        (tmp_path / "in/second.csv").write_text("time,COD\n2026-03-01 12:01:00,2\n")
        await reads(bridge, "A", 2)
        assert len(await bridge.context.store.backend.read({0: 0}, 100)) == 2
