"""The station protocols, from both sides."""

from contextlib import suppress

import msgspec

from envbridge.store import entry
from envproto import Peer, Received, Record, Settings, dtu
from envproto.commands import CommandError
from envproto.protocols import PROTOCOLS
from envproto.terminal import Request, UnsupportedRecord
from envproto.wire import Wire
from tests.support.basics import NOON
from tests.support.stations import hj212, level_report, modbus_crc, river_report, sl651, szy206, upload

NOW = NOON.timestamp()
_DIALECTS = ("2005", "2017", "2025", "surface-water", "ambient-air")
_RANGE = {"from": "2026-03-01T08:00:00", "to": "2026-03-01T09:00:00"}
_SL651_PARAMS: dict[str, dict[str, object]] = {
    "get_history": {**_RANGE},
    "get_elements": {"elements": ["Z"]},
    "set_basic_config": {"work_mode": "polled"},
    "set_parameters": {"report_hours": 1},
    "set_password": {"password": "BEEF"},
    "set_pumps": {"on": [1]},
    "set_gates": {"gates": [{"open": True, "opening": 1}]},
    "raw": {"code": "E0"},
}


def _converse(wire: Wire, stream: bytes, settings: Settings, command: str, params: dict[str, object]) -> None:
    """Shows a stream to both sides of a protocol, and does with the events what the services do."""
    peer = Peer(settings)
    exchange = None
    if spec := wire.commands(peer).get(command):
        with suppress(CommandError):
            exchange = wire.exchange(peer, command, spec.parse(params))
            exchange.request(NOW)
    centre = wire.centre(lambda _: peer)
    for event in centre.feed(stream, NOW) + centre.flush(NOW):
        assert wire.show(event.raw).isprintable()
        msgspec.json.encode(wire.explain(event.raw, lambda _: Peer(settings)))
        if isinstance(event, Received):
            msgspec.json.encode(exchange and exchange.take(event))
            joiner = wire.joiner(peer)
            if event.part:
                joiner.add(event.part)
            for record in joiner.finish(NOW) if event.part else event.records:
                pass_on(record)
    terminal = wire.terminal(Peer(settings))
    for asked in terminal.feed(stream, NOW):
        if isinstance(asked, Request):
            terminal.accept(asked, NOW)
            with suppress(CommandError):
                terminal.finish(asked, NOW, "succeeded")


def pass_on(record: Record) -> None:
    """A record can be stored, read back, and offered to any centre."""
    stored = msgspec.json.decode(entry(record).body, type=Record)
    dialect = _DIALECTS[int(record.id[-1], 16) % 5]
    for wire in PROTOCOLS.values():
        with suppress(UnsupportedRecord):
            wire.terminal(Peer(Settings(id="3201010700", dialect=dialect))).report(stored, NOW)


def fuzz_hj212(data: bytes) -> None:
    """The first byte picks the settings, and whether to add an envelope: no fuzzer guesses a CRC."""
    mode, rest = sum(data[:1]), data[1:]
    keys = [{}, {}, {"key_seed": "0" * 32, "password": "1"}, {"sm4_key": "0" * 16}][mode >> 1 & 3]
    settings = Settings(id="A", dialect=(None, *_DIALECTS, None, None)[mode >> 3 & 7], **keys)
    command = [("get_time", {}), ("get_history", _RANGE | {"kind": "hour"}), ("raw", {"code": "3020"}), ("", {})]
    _converse(PROTOCOLS["hj212"], rest if mode & 1 else hj212(rest), settings, *command[mode >> 6])


def fuzz_szy206(data: bytes) -> None:
    mode, choice, rest = sum(data[:1]), sum(data[1:2]), data[2:]
    settings = Settings(id="3201010700", edition="2021" if mode & 2 else "2016", history_interval=60)
    names = list(PROTOCOLS["szy206"].commands(Peer(settings)))
    command = names[choice % len(names)]
    params = {"get_history": _RANGE | {"quantity": "level"}, "get_realtime": {"quantity": "level"}}.get(command, {})
    stream = rest if mode & 1 else szy206(f"{rest[:1].hex()}3201010700{rest[1:240].hex()}")
    _converse(PROTOCOLS["szy206"], stream, settings, command, params)


def fuzz_sl651(data: bytes) -> None:
    """The first byte picks the envelope and the settings, and the second the function. The rest is a body."""
    mode, function, rest = sum(data[:1]), sum(data[1:2]), data[2:]
    settings = Settings(id="0011223344", series_time=(None, "first", "last", "within")[mode >> 6])
    specs = PROTOCOLS["sl651"].commands(Peer(settings)).values()
    command = next((spec.name for spec in specs if spec.code == f"{function:02X}"), "raw")
    is_down, body = bool(mode & 4), rest[:4000]
    end, packet = 0x05 if is_down else 0x03, (1, 1 + (mode >> 4 & 1)) if mode & 8 else None
    stream = sl651(function, body.hex(), end=end, packet=packet, down=is_down)
    if mode & 2:
        header = sl651(function, body.hex(), down=is_down)[2:13].hex().upper().encode()
        text = b"\1%b\2%b%c" % (header, body, end)
        stream = text + b"%04X" % modbus_crc(text)
    _converse(PROTOCOLS["sl651"], rest if mode & 1 else stream, settings, command, _SL651_PARAMS.get(command, {}))


def fuzz_dtu(data: bytes) -> None:
    """The reads of one connection, parted by `|`."""
    packets = dtu.Packets()
    for index, raw in enumerate(filter(None, data.split(b"|"))):
        if found := packets.recognise(raw, after_frame=bool(index)):
            assert raw == raw[: len(raw) // found[1]] * found[1]


_HEAD = "QN=20260301120000000;ST={};CN={};PW=1;MN=A;Flag={};{}CP=&&DataTime=20260301080000;{}&&"
_SEGMENTS = [
    _HEAD.format(*fields).encode()
    for fields in (
        (32, 2011, 5, "", "w01018-Rtd=1.5,w01018-Flag=N;w01018-Rtd=2"),
        (31, 2061, 7, "PNUM=2;PNO=1;", "02-Avg=1,02-ZsAvg=2,02-Cou=3"),
        (32, 3020, 9, "RF=1;", "PolId=w01018;i11001-Info=//清洗;管路//"),
        (21, 2062, 9, "", "w01018-Check=9,w01018-StandardValue=10"),
        (22, "IC29", 15, "PNUM=1;PNO=1;", "FileName=a,FileLen=4,FileContent=YWJj"),
        (22, "SP12", 13, "", "DevMN=1;AlarmType=4,AlarmState=0"),
        (22, "DM05", 13, "EM=SM4;", "a34004-Avg=3"),
        (32, 2072, 1, "", "AlarmTime=20260301080000;011-Ala=1,AlarmType=1"),
        (91, 9012, 4, "", "ExeRtn=1;SystemTime=20260301080000;BeginTime=20260301080000,EndTime=20260301090000"),
    )
]
_LEVEL = level_report("3201010700", 1)
_SERIAL = bytes.fromhex("0001 260301120000")
_OPENING = "F1F1 0011223344 48 F0F0 2603011100"
_SL651_BODIES = (
    f"{_OPENING} F460 {'01' * 12} F5C0 {'0031' * 12} F0F0 2603011200 392B FF00001720 4520 00000481 FF11 1A 001234",
    f"{_OPENING} 0418 000005 3923 00010490 FFFFFFFF 3812 1099",
    f"{_OPENING} F3F3 FFD8FFE0 0000 FFD9",
    "F1F1 0011223344 0120 05000000 0310 03E8 0450 02192000002001009651 0D40 8001000000000000 2823 00010000",
    "F1F1 0011223344 01 01 0002",
    "26030108 26030109 0418 000005 F460",
    "F2F2 5120312E32",
)
_SL651_TEXTS = (b"Z -1.72 PJ M ZT 00000002 DRP " + b"01" * 12, b"DRN05 Z Q 1.5 2 M 3 ")

HJ212_SEEDS = [b"\1" + upload("A", 1) * 2, *(bytes([mode]) + s for s in _SEGMENTS for mode in (0, 64))]
SZY206_SEEDS = [
    b"\1\0" + _LEVEL * 2,
    *(bytes([0, afn, c, afn]) + _LEVEL[10:-2] for afn in range(0x10, 0xC1) for c in (0xB2, 0x30)),
]
SL651_SEEDS = [
    b"\1\0" + b"".join(river_report("0011223344", 1, is_split=True)) * 2,
    *(
        bytes([mode, function]) + _SERIAL + bytes.fromhex(body)
        for body in _SL651_BODIES
        for function in (0x34, 0x36, 0x38, 0x41, 0x4E)
        for mode in (0, 4, 8)
    ),
    *(b"\2\x340001260301120000ST 0011223344 H TT 2603011100 " + text for text in _SL651_TEXTS),
    b"\6\x3800002603011200002603010826030109 DRN05 DRP",
]
DTU_SEEDS = [b"IMEI:860000000000001|www.usr.cnwww.usr.cn|\xfe\xfe|abc|abc", b"000113800000000\0\x0a\0\0\1\0|ping\r\n"]
