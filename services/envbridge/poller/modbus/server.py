"""A read-only Modbus TCP server, which gives the store's latest readings to a plant's PLC."""

import asyncio
import logging
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial

from prometheus_client import Counter

from envbridge.app.context import Context
from envbridge.config.listeners import Listener
from envbridge.config.modbus_server import ModbusServer
from envbridge.net.listening import Acceptor
from envbridge.store import StoreError
from envbridge.store.log.history import decode, sort_key
from envbridge.tasks import attempt
from envproto.alarms.readings import find_reading
from envproto.modbus.register_map import (
    DEVICE_FAILURE,
    ExceptionResponse,
    RegisterMap,
    ServedReading,
    read_response,
)
from envproto.record import Record

log = logging.getLogger(__name__)

REFRESH = 0.25
"""Seconds for which one look at the store serves all clients."""
PAUSE = 0.01
"""Seconds between the answers on one connection, so that a client in a tight loop cannot hold up the stations."""

_HEADER = struct.Struct(">HHHB")
_MAX_PDU = 253
_REQUESTS = Counter("envbridge_modbus_server_requests", "Requests to the Modbus server", ["exception"])


@asynccontextmanager
async def running(context: Context) -> AsyncIterator[None]:
    section = context.config.modbus_server
    assert section
    server = _Server(context, section)
    listener = Listener(protocol="modbus", bind=section.bind, max_connections=section.max_connections)
    acceptor = Acceptor(listener, server.connect, server.clients, server.refuse, lambda: False)
    try:
        with context.ports.open("modbus server", section.bind, "modbus_server.bind") as (sock, _):
            async with acceptor.running(sock):
                yield
    finally:
        for client in server.clients:
            client.cancel()
        await asyncio.gather(*server.clients, return_exceptions=True)


class _Server:
    """Answers each client's requests in turn."""

    def __init__(self, context: Context, section: ModbusServer) -> None:
        self._context = context
        self._idle_timeout = section.idle_timeout
        self._map = RegisterMap(section.readings)
        self._latest: dict[str, tuple[float, list[Record]]] = {}
        """By station: when the store was asked, and its latest records, newest first."""
        self._refreshing = asyncio.Lock()
        self.clients: set[asyncio.Task[bool]] = set()

    def connect(self, peer: str) -> asyncio.BaseProtocol:
        def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            client = asyncio.create_task(attempt(partial(self._serve, peer, reader, writer)))
            self.clients.add(client)
            client.add_done_callback(self.clients.discard)
            client.add_done_callback(lambda _: writer.transport.abort())  # `close` would wait for it to read

        return asyncio.StreamReaderProtocol(asyncio.StreamReader(), connected)

    def refuse(self, peer: str, reason: str, detail: str) -> None:
        self._context.store.rejects.note("modbus", peer, None, reason, f"modbus_server: {detail}", str)

    async def _serve(self, peer: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.IncompleteReadError):  # it has gone, or has been idle for too long
            while True:
                async with asyncio.timeout(self._idle_timeout):
                    await writer.drain()
                    transaction, protocol, length, unit = _HEADER.unpack(await reader.readexactly(_HEADER.size))
                    if protocol or not 1 <= length - 1 <= _MAX_PDU:
                        self.refuse(peer, "junk", "this is not Modbus TCP; RTU framing is not served")
                        return
                    request = await reader.readexactly(length - 1)
                answer = await self._answer(request)
                if writer.is_closing():
                    return
                writer.write(_HEADER.pack(transaction, 0, len(answer) + 1, unit) + answer)
                await asyncio.sleep(PAUSE)

    async def _answer(self, request: bytes) -> bytes:
        try:
            read = self._map.parse(request)
            readings = self._map.readings(read)
            records = {station: await self._records(station) for station in {each.station for each in readings}}
        except ExceptionResponse as exception:
            _REQUESTS.labels(exception.code).inc()
            return bytes([request[0] | 0x80, exception.code])
        _REQUESTS.labels("none").inc()
        now = self._context.clock()
        return read_response(request[0], read, {each: _words(each, records[each.station], now) for each in readings})

    async def _records(self, station: str) -> list[Record]:
        async with self._refreshing:
            now = asyncio.get_running_loop().time()
            if station not in self._latest or now - self._latest[station][0] >= REFRESH:
                try:
                    stored = await self._context.store.history.latest(station)
                except StoreError as error:
                    log.warning("the Modbus server cannot read the store: %s", error)
                    raise ExceptionResponse(DEVICE_FAILURE) from None
                self._latest[station] = now, [decode(each) for each in sorted(stored, key=sort_key, reverse=True)]
            return self._latest[station][1]


def _words(served: ServedReading, records: list[Record], now: float) -> list[int]:
    for record in records:
        is_its_source = record.kind == served.kind and served.device in (None, record.device)
        if is_its_source and (sent := find_reading(record.values, served.code, record.st)):
            return served.words(record, record.values[sent], now)
    return served.words(None, {}, now)
