"""Stations for tests. They build frames by the standards' own recipes, not with our encoder."""

import asyncio
import json
import re
from collections import Counter
from datetime import timedelta

from tests.support.basics import NOON

SWING = 1_000_000
"""What a swinging station adds to its second reading while that is high."""


def hj212(segment):
    """A whole frame. The CRC is HJ 212-2017 App. A, step by step."""
    data = segment.encode() if isinstance(segment, str) else segment
    register = 0xFFFF
    for byte in data:
        register = (register >> 8) ^ byte
        for _ in range(8):
            register = (register >> 1) ^ (0xA001 if register & 1 else 0)
    return b"##%04d%b%04X\r\n" % (len(data), data, register)


def szy206(body):
    """A whole frame from the hex of its control byte, address, AFN and data. CRC-8, polynomial E5."""
    data = bytes.fromhex(body)
    register = 0
    for byte in data:
        register ^= byte
        for _ in range(8):
            register = ((register << 1) ^ (0xE5 if register & 0x80 else 0)) & 0xFF
    return bytes([0x68, len(data), 0x68, *data, register, 0x16])


def sl651(function, body, address="0011223344", password="03E8", end=0x03, packet=None, down=False):
    """A whole HEX/BCD frame for centre 5, from the hex of its body. `packet` is a number and a total."""
    data = (b"" if packet is None else (packet[1] << 12 | packet[0]).to_bytes(3)) + bytes.fromhex(body)
    addresses = f"{address}05" if down else f"05{address}"
    head = bytes.fromhex(f"7E7E {addresses} {password} {function:02X} {len(data) | down << 15:04X}")
    checked = head + bytes([0x16 if packet else 0x02, *data, end])
    return checked + modbus_crc(checked).to_bytes(2)


def modbus_crc(data):
    register = 0xFFFF
    for byte in data:
        register ^= byte
        for _ in range(8):
            register = (register >> 1) ^ (0xA001 if register & 1 else 0)
    return register


def stamp(number):
    return f"{NOON + timedelta(seconds=number):%Y%m%d%H%M%S}"


def upload(mn, number, cn="2011", pw="123456", data=None, extra="Flag=5"):
    """A 2017 upload that asks for a reply. Its COD reading is `number`."""
    data = f"DataTime={stamp(number)};w01018-Rtd={number},w01018-Flag=N" if data is None else data
    return hj212(f"QN={stamp(number)}000;ST=32;CN={cn};PW={pw};MN={mn};{extra};CP=&&{data}&&")


def level_report(address, number):
    """An SZY206 self-report of a level of `number` millimetres."""
    level = bytes.fromhex(f"{number:08}")[::-1].hex()
    return szy206(f"B2 {address} C0 {level} 0000 0100 0000120100")


def river_report(address, number, is_split=False):
    """The frames of an SL 651 timed report of a level of `number` millimetres: one, or two packets."""
    time = f"{NOON + timedelta(minutes=number):%y%m%d%H%M}"
    head, rest = f"{number & 0xFFFF:04X} {time}00 F1F1 {address} 48", f"F0F0 {time} 3923 {number:08}"
    if not is_split:
        return [sl651(0x32, head + rest, address)]
    return [sl651(0x32, head, address, end=0x17, packet=(1, 2)), sl651(0x32, rest, address, packet=(2, 2))]


def fields(frame):
    """The header and data area of an HJ 212 frame, as one dictionary."""
    return dict(re.findall(r"([\w-]+)=([^;,&]*)", frame.decode()[6:].replace("CP=&&", "")))


class Line:
    """A station's connection to the bridge: by TCP, or by one of the ways in `transports.py`."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    @classmethod
    async def open(cls, port, **options):
        return cls(*await asyncio.open_connection("127.0.0.1", port, **options))

    def send(self, *frames):
        self.writer.write(b"".join(frames))

    async def read(self, seconds=30):
        """The next whole frame of any protocol. Raises IncompleteReadError if the bridge hangs up."""
        async with asyncio.timeout(seconds):
            head = await self.reader.readexactly(2)
            if head[0] == 0x68:
                return head + await self.reader.readexactly(head[1] + 3)
            if head == b"\x7e\x7e":
                head += await self.reader.readexactly(11)
                return head + await self.reader.readexactly((int.from_bytes(head[-2:]) & 0xFFF) + 4)
            return head + await self.reader.readuntil(b"\r\n")

    async def ask(self, *frames):
        self.send(*frames)
        return await self.read()

    async def request(self):
        return fields(await self.read())

    def answer(self, request, cn, data, st="91"):
        self.send(
            hj212(f"QN={request['QN']};ST={st};CN={cn};PW={request['PW']};MN={request['MN']};Flag=4;CP=&&{data}&&")
        )

    def close(self):
        self.writer.close()


class Fleet:
    """Stations that send 1, 2, 3…, each until it is acknowledged, and a ledger of what was.

    `ports` maps a station's id to the TCP ports, or ways from `transports.py`, that it tries in turn. An id of 10
    digits is an SZY206 terminal, one that starts with 0651A is an SL 651 one, and one that starts with "split" sends
    each record in two parts. "swing5" has a second reading, which is high for five numbers and low for the next five.
    `executed` counts the commands obeyed, by station and PolId.
    """

    def __init__(self, ports, pause=0.0, patience=3):
        self._ports, self._pause, self._patience = ports, pause, patience
        self.acknowledged = dict.fromkeys(ports, 0)
        self.executed = Counter()
        self.dropped = 0
        """How often the other end closed or refused a connection."""

    async def __aenter__(self):
        self._tasks = [asyncio.create_task(self._play(station)) for station in self._ports]
        return self

    async def __aexit__(self, *_):
        for task in self._tasks:
            task.cancel()
        for outcome in await asyncio.gather(*self._tasks, return_exceptions=True):
            if isinstance(outcome, Exception):
                raise outcome

    async def progress(self, more=5, seconds=60):
        """Waits until every station has had that many more acknowledged."""
        goal = {station: count + more for station, count in self.acknowledged.items()}
        async with asyncio.timeout(seconds):
            while any(self.acknowledged[station] < count for station, count in goal.items()):
                await asyncio.sleep(0.02)

    def missing(self, messages):
        """The acknowledged (station, number) pairs that are not among these MQTT messages."""
        seen = arrivals(messages)
        return [
            (station, number)
            for station, count in self.acknowledged.items()
            for number in set(range(1, count + 1)) - set(seen.get(station, ()))
        ]

    async def _play(self, station):
        ports, turn = self._ports[station], 0
        while True:
            line = None
            try:
                port = ports[turn % len(ports)]
                line = await (Line.open(port) if isinstance(port, int) else port.open(station))
                while True:
                    for frame in frames_of(station, number := self.acknowledged[station] + 1):
                        await self._send(station, line, frame, number)
                    self.acknowledged[station] += 1
                    await asyncio.sleep(self._pause)
            except (OSError, asyncio.IncompleteReadError) as error:
                self.dropped += not isinstance(error, TimeoutError)
            finally:
                if line:
                    line.writer.transport.abort()
            turn += 1
            await asyncio.sleep(0.1)

    async def _send(self, station, line, frame, number):
        line.send(frame)
        if frame.startswith(b"\x7e\x7e"):
            await self._confirmed(line, frame, number)
            return
        while (reply := await line.read(self._patience)).startswith(b"##"):
            request = fields(reply)
            if request["CN"] == "9014":
                if request["QN"] == fields(frame)["QN"]:
                    return
                continue  # A serial line or a topic outlives a try, so a frame that was resent may be answered twice.
            self.executed[station, request["PolId"]] += 1
            line.answer(request, "9011", "QnRtn=1")
            line.answer(request, "9012", "ExeRtn=1")

    async def _confirmed(self, line, frame, serial):
        """Only an SL 651 message's last frame is answered. After a NAK, all is sent again."""
        while frame[-3] == 0x03:
            reply = await line.read(self._patience)
            if reply[-3] == 0x15:
                raise TimeoutError
            if reply[-11:-9] == (serial & 0xFFFF).to_bytes(2):
                return


def frames_of(station, number):
    if station.startswith("0651A"):
        return river_report(station, number, is_split=number % 2)
    if len(station) == 10 and station.isdigit():
        return [level_report(station, number)]
    time = f"DataTime={stamp(number)}"
    readings = [f"{code}-Rtd={value}" for code, value in values_of(station, number).items()]
    if station.startswith("swing"):
        return [upload(station, number, data=";".join([time, *readings]))]
    if not station.startswith("split"):
        return [upload(station, number)]
    areas = [f"{time};{reading}" for reading in readings]
    return [upload(station, number, data=area, extra=f"Flag=7;PNUM=2;PNO={n}") for n, area in enumerate(areas, 1)]


def values_of(station, number):
    """What an HJ 212 station of a `Fleet` sends, by code."""
    if station.startswith("swing"):
        return {"w01018": number, "w01019": number + SWING * is_high(station, number)}
    return dict.fromkeys(("w01018", "w01001") if station.startswith("split") else ("w01018",), number)


def is_high(station, number):
    return number // int(station.removeprefix("swing")) % 2 == 1


def number_in(record):
    """The number that a station of a `Fleet` sent. A level holds it as millimetres."""
    code, reading = next(iter(record["values"].items()))
    return round(reading["Rtd"] * 1000) if code in ("level", "Z") else reading["Rtd"]


def is_whole_reading(record):
    return not record.get("partial") and record["kind"] != "alarm"


def arrivals(messages):
    """Each station's numbers in the order in which they first arrived."""
    seen = {}
    for message in list(messages):
        if message.topic.startswith("envbridge/data/"):
            record = json.loads(message.payload)
            if is_whole_reading(record):
                seen.setdefault(record["station"], {})[number_in(record)] = None
    return {station: list(numbers) for station, numbers in seen.items()}


def out_of_order(messages):
    return [station for station, numbers in arrivals(messages).items() if numbers != sorted(numbers)]
