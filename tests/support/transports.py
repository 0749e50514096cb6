"""The stations' side of each transport. `keys` are those of its listener, and `open` gives a station its `Line`."""

import asyncio
import os
import secrets
import socket
import ssl
import tty

import trustme

from tests.support.basics import free_port, until
from tests.support.mqtt import Subscriber
from tests.support.stations import Line


class _Writer:
    """As much of an `asyncio.StreamWriter` as a `Line` uses."""

    def __init__(self, write, close=lambda: None):
        self.write, self.close, self.abort, self.transport = write, close, close, self


class _Datagrams(asyncio.StreamReader, asyncio.DatagramProtocol):
    def datagram_received(self, data, _):
        self.feed_data(data)


class Way:
    is_one_line = False
    """All stations share one stream of bytes."""

    async def __aenter__(self):
        self._lines = []
        return self

    async def __aexit__(self, *_):
        for line in self._lines:
            line.close()

    async def open(self, station):
        self._lines.append(line := await self._open(station))
        return line


class Tcp(Way):
    def __init__(self):
        self.port = free_port()
        self.keys = {"bind": f"127.0.0.1:{self.port}"}

    async def _open(self, station):
        return await Line.open(self.port)


class TlsBehindProxy(Tcp):
    """A PROXY header and then TLS, as through a load balancer."""

    def __init__(self, directory):
        super().__init__()
        authority, pem = trustme.CA(), directory / f"server-{self.port}.pem"
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        self._trust = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        authority.configure_trust(self._trust)
        self.keys |= {"proxy_protocol": True, "tls": {"cert": str(pem), "key": str(pem)}}

    async def _open(self, station):
        line = await Line.open(self.port)
        line.send(b"PROXY TCP4 127.0.0.1 127.0.0.1 4000 9212\r\n")
        async with asyncio.timeout(5):
            await line.writer.start_tls(self._trust, server_hostname="127.0.0.1")
        return line


class Udp(Way):
    """Each line has a port of its own. It takes datagrams only from the address that it sends to, as a NAT does."""

    def __init__(self):
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            self.host, self.port = probe.getsockname()
        self.keys = {"bind": f"127.0.0.1:{self.port}", "transport": "udp"}

    async def _open(self, station):
        loop = asyncio.get_running_loop()
        transport, reader = await loop.create_datagram_endpoint(_Datagrams, remote_addr=(self.host, self.port))
        return Line(reader, _Writer(transport.sendto, transport.close))


class SerialPort(Way):
    """A pseudo-terminal, behind a link as under /dev/serial/by-id, so that it can be unplugged."""

    is_one_line = True

    def __init__(self, directory):
        self._link = directory / f"tty-{secrets.token_hex(3)}"
        self.keys = {"url": f"serial://{self._link}?baud=9600"}

    async def __aenter__(self):
        self.plug_in()
        return await super().__aenter__()

    async def __aexit__(self, *_):
        self.unplug()

    def plug_in(self):
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        os.set_blocking(self._ours, False)
        self._link.symlink_to(os.ttyname(self._theirs))
        self._reader = asyncio.StreamReader()
        asyncio.get_running_loop().add_reader(self._ours, lambda: self._reader.feed_data(os.read(self._ours, 4096)))

    def unplug(self):
        asyncio.get_running_loop().remove_reader(self._ours)
        self._link.unlink()
        os.close(self._ours)
        os.close(self._theirs)

    async def _open(self, station):
        self._reader = asyncio.StreamReader()
        return Line(self._reader, _Writer(lambda data: os.write(self._ours, data)))


class SerialServer(Way):
    """Waits for the bridge to dial. `calls` has every connection that it made."""

    is_one_line = True

    async def __aenter__(self):
        self.calls = []
        self._server = await asyncio.start_server(lambda *ends: self.calls.append(Line(*ends)), "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        self.keys = {"url": f"tcp://127.0.0.1:{self.port}"}
        self._lines = self.calls
        return self

    async def __aexit__(self, *_):
        self._server.close()
        await super().__aexit__()

    async def open(self, station):
        await until(lambda: self.calls and not (self.calls[-1].writer.is_closing() or self.calls[-1].reader.at_eof()))
        return self.calls[-1]


class Topics(Way):
    """A DTU for each station, at the broker on this port, which the bridge must know as `broker`."""

    def __init__(self, port, broker="main"):
        self._port, self.prefix = port, f"dtu-{secrets.token_hex(3)}"
        self.keys = {"broker": broker, "topic": f"{self.prefix}/+/up", "reply_topic": f"{self.prefix}/+/down"}

    async def __aenter__(self):
        self._readers, loop = {}, asyncio.get_running_loop()
        self.dtu = Subscriber(self._port, self.keys["reply_topic"], self.prefix)
        self.dtu.client.on_message = lambda *given: loop.call_soon_threadsafe(self._deliver, given[2])
        await asyncio.to_thread(self.dtu.__enter__)
        return await super().__aenter__()

    async def __aexit__(self, *_):
        await asyncio.to_thread(self.dtu.__exit__)

    def _deliver(self, message):
        if reader := self._readers.get(message.topic.split("/")[1]):
            reader.feed_data(message.payload)

    async def _open(self, station):
        reader = self._readers[station] = asyncio.StreamReader()
        return Line(reader, _Writer(lambda data: self.dtu.publish(f"{self.prefix}/{station}/up", data)))
