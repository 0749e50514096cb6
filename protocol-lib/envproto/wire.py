"""How a station protocol plugs into a program: each protocol's package exports a `Wire` as `WIRE`.

Times named `now` are Unix seconds. The caller reads the clock; nothing here does.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Literal, Protocol, TypeAlias

import msgspec

from envproto.commands import CommandSpec, Exchange, Params
from envproto.description import Description
from envproto.events import Event, Part
from envproto.record import Record
from envproto.station import Peer
from envproto.terminal import Terminal

Lookup: TypeAlias = Callable[[str], Peer | None]
"""Gives the station with this id, or None to refuse it."""


class Centre(Protocol):
    """The centre's side of one connection, which may carry several stations."""

    def feed(self, data: bytes, now: float) -> list[Event]:
        """Never raises, holds a bounded buffer, and finds the same frames wherever TCP cuts."""

    def steps(self, data: bytes, now: float) -> Iterator[Event | None]:
        """Like `feed`, with a None between stages, so that a caller can batch connections. Run it to its end."""

    def flush(self, now: float) -> list[Event]:
        """Gives up waiting for more bytes, as at the end of the stream, and reads what is held."""

    def stalled(self) -> bool:
        """Whether a whole frame or junk is held behind bytes that may never come; if so, `flush` soon."""


class Joiner(Protocol):
    """Makes records of one message's parts, given in order. A file passes through piece by piece."""

    def add(self, part: Part) -> bytes:
        """Gives the next bytes of the file, if the message is one."""

    def finish(self, now: float) -> list[Record]:
        """The records, marked `partial` if parts were missing. Never raises for what a station sent."""


class CentreFrame(msgspec.Struct, frozen=True):
    """A piece of what a centre sent."""

    raw: bytes
    role: Literal["acknowledgement", "refusal", "request", "unreadable"]
    token: str = ""
    """Of an acknowledgement: the `reply_token` of the frame that it names, if it names one."""


class Downlink(Protocol):
    """Reads what a centre sends on one connection, for a program that passes frames on unchanged."""

    def feed(self, data: bytes) -> list[CentreFrame]:
        """Never raises, and holds a bounded buffer."""


class Field(msgspec.Struct, frozen=True):
    """One line of a frame's explanation."""

    name: str
    value: str
    meaning: str = ""
    meaning_zh: str = ""


class Wire(Description, Protocol):
    """A station protocol: both sides of a connection, its commands, and how its frames are shown."""

    def centre(self, lookup: Lookup, station: str | None = None) -> Centre:
        """With `station`, every frame belongs to that one, whatever id it bears."""

    def terminal(self, peer: Peer) -> Terminal: ...

    def downlink(self, peer: Peer) -> Downlink: ...

    def reply_token(self, frame: Any) -> str:
        """What an acknowledgement of this `Received.frame` repeats of it. Other frames may share it."""

    def joiner(self, peer: Peer) -> Joiner: ...

    def catalogue(self) -> Mapping[str, Mapping[str, CommandSpec]]:
        """The commands of each dialect or edition, by name."""

    def commands(self, peer: Peer) -> Mapping[str, CommandSpec]:
        """The commands of this station's dialect, by name."""

    def exchange(self, peer: Peer, command: str, params: Params) -> Exchange:
        """Raises `CommandError` if the command cannot be put on the wire for this station."""

    def show(self, raw: bytes) -> str:
        """Any bytes, damaged ones too, as one printable line with passwords and keys masked."""

    def explain(self, raw: bytes, lookup: Lookup) -> list[Field]:
        """A frame of either direction, field by field, with secrets masked. Never raises."""


def specs_of(wires: Iterable[Wire]) -> list[CommandSpec]:
    """The commands of every dialect of these protocols. A name comes once for each dialect that has it."""
    return [spec for wire in wires for table in wire.catalogue().values() for spec in table.values()]
