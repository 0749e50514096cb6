"""Modbus: an instrument's answers, a PLC's requests, and profiles."""

import json
import struct
from contextlib import suppress
from importlib.resources import files
from typing import get_args

from envproto.modbus import Endpoint
from envproto.modbus.frames import Transaction, take_request
from envproto.modbus.plan import Read, Write
from envproto.modbus.points import Point
from envproto.modbus.profile import Profile
from envproto.modbus.register_map import ExceptionResponse, RegisterMap, ServedReading, read_response
from envproto.modbus.words import NUMBERS, Order

_SERVED = RegisterMap(
    [
        ServedReading(station="A", code="cod", register=40001, status_register=40009, age_register=30001),
        ServedReading(station="A", code="ph", register=40120, type="int16", missing=-1),
    ]
)
_POINTS = [
    Point(code="a", register=40001, type=form, order=order, **scaling)
    for form in NUMBERS
    for order in get_args(Order)
    for scaling in ({}, {"scale": 0.1, "offset": 3}, {"scale_register": 40009}, {"at_4ma": 0, "at_20ma": 14})
] + [Point(code="a", register=40001, type="string", length=4)]


def fuzz_modbus(data: bytes) -> None:
    for framing in ("tcp", "rtu", "ascii"):
        for request in (Read("holding", 0, 2), Read("coil", 0, 9), Write("holding", 0, (1, 2))):
            answer = Transaction(framing, 1, request).find(data)
            if answer and answer.exception is None and isinstance(request, Read):
                assert len(answer.words) == request.count
        buffer = bytearray(data)
        while asked := take_request(framing, buffer):
            asked.refuse(1)
    with suppress(ExceptionResponse):
        read = _SERVED.parse(data or b"\0")
        words = {each: each.words(None, {}, 0) for each in _SERVED.readings(read)}
        assert len(read_response(data[0], read, words)) == 2 + 2 * read.count
    index, power, *registers = struct.unpack(">Hh4H", data[:12].ljust(12))
    point = _POINTS[index % len(_POINTS)]
    json.dumps(point.decode(registers[: point.size], power), allow_nan=False)
    with suppress(ValueError):
        Endpoint.parse(data.decode())


def fuzz_profile(data: bytes) -> None:
    points = []
    with suppress(ValueError):
        points = Profile.parse(data.decode()).expand(["w01018"] if b"stride" in data else [])
    for point in points:
        json.dumps(point.decode([0x1234] * point.size, 1), allow_nan=False)


MODBUS_SEEDS = [
    *map(bytes.fromhex, ("010304f8003facdade", "010300000002c40b", "000000000007010304f8003fac")),
    b":010300000002FA\r\n:010304F8003FAC15\r\n",
    b"rtu:///dev/ttyUSB0?baud=9600",
    b"ascii:///dev/ttyUSB0?databits=7&parity=E",
    b"dtu://00A1?hex=true&framing=tcp&check_transaction=false",
    bytes.fromhex("0300000009"),
]
PROFILE_SEEDS = [
    b"""points = [
{ code = "w01018", register = 40001, type = "int16", scale_register = 40002, missing = -1 },
{ code = "mode", group = "setting", register = 40003, type = "uint16", writable = true, labels = { 1 = "on" } },
{ code = "ph", table = "input", address = 4, type = "uint16", at_4ma = 0, at_20ma = 14 },
]
commands = [{ name = "calibrate", when = { a = 1 }, writes = [{ point = "mode", value = 1, wait = 1 }] }]
""",
    *(
        path.read_bytes()[:4096].rpartition(b"},")[0] + b"}]"
        for path in files("envproto.modbus").joinpath("profiles").iterdir()
    ),
]
