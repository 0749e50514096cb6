"""Finds two devices that use one id at the same time.

Two connections prove nothing. A station reconnects while its old socket lingers, and some keep a connection for
each instrument, for old data, or as a spare that carries copies. So this compares the records that they bring.
"""

from collections import deque
from itertools import islice

from envbridge.store.state.presence import Sample
from envproto.record import READING_KINDS, Record

WATCHED_FRAMES = 200
"""Frames that are compared after a station last changed connection."""
_MAX_SAMPLES = 32
_MAX_CODES = 8
_MAX_TIME_GAP = 600
"""Seconds between two stamps beyond which one of them may be old data."""


def sample(record: Record, peer: str, merged: bool = False) -> Sample | None:
    if record.kind not in READING_KINDS:
        return None
    figures = ((code, reading.get("Rtd", reading.get("Avg"))) for code, reading in record.values.items())
    values = dict(islice(((code, value) for code, value in figures if isinstance(value, int | float)), _MAX_CODES))
    series = f"{record.code}/{record.device or ''}"
    several_connections = merged or record.dialect == "ambient-air"
    return Sample(peer, record.id, series, record.time.timestamp(), values, several_connections)


class Comparison:
    """The latest records of one station that has spoken from several addresses."""

    def __init__(self, first_peer: str | None) -> None:
        self.frames_left = WATCHED_FRAMES
        self.samples: deque[Sample] = deque(maxlen=_MAX_SAMPLES)
        self._suspicions: dict[str, int] = {first_peer: 0} if first_peer else {}
        """By peer, oldest first: how many of its records in a row looked like those of a separate device."""
        self._overlapping: set[str] = set()
        """The peers that kept sending after a newer one had connected."""

    def add(self, new: Sample) -> str | None:
        """Gives the address of the other device, if this record shows that there is one."""
        self._note_peer(new.peer)
        earlier = [each for each in self.samples if each.series == new.series]
        copies = {each.peer for each in earlier if each.id == new.id}
        if new.peer in copies:
            return None
        self.samples.append(new)
        if copies:
            self._suspicions = dict.fromkeys(self._suspicions, 0)
            return None
        for other in earlier:
            if other.peer != new.peer and self._overlapping & {new.peer, other.peer} and _conflict(new, other):
                return other.peer
        if not earlier or not self._is_older(new.peer, earlier[-1].peer):
            return None
        own = next((each for each in reversed(earlier) if each.peer == new.peer), None)
        self._suspicions[new.peer] = (
            self._suspicions[new.peer] + 1 if _from_another_device(new, own, earlier[-1]) else 0
        )
        # Once is not enough: the last frame on an old socket may come after the first on the new.
        return earlier[-1].peer if self._suspicions[new.peer] > 1 else None

    def latest(self, peer: str | None) -> list[Sample]:
        return [each for each in self.samples if each.peer == peer][-4:]

    def _note_peer(self, peer: str) -> None:
        if peer in self._suspicions:
            if peer != next(reversed(self._suspicions)):
                self._overlapping.add(peer)
            return
        active = {each.peer for each in self.samples}
        if len(self._suspicions) > _MAX_SAMPLES:
            self._suspicions = {each: count for each, count in self._suspicions.items() if each in active}
            self._overlapping &= active
        self._suspicions[peer] = 0

    def _is_older(self, peer: str, other: str) -> bool:
        order = list(self._suspicions)
        return order.index(peer) < order.index(other)


def _conflict(one: Sample, other: Sample) -> bool:
    """Two values of one code for one moment."""
    return one.time == other.time and any(other.values.get(code, value) != value for code, value in one.values.items())


def _from_another_device(new: Sample, own: Sample | None, other: Sample) -> bool:
    """Whether `new` looks like the record of another device than `other`. `own` is its connection's last."""
    if _host(new) != _host(other) and not new.several_connections:
        return True
    codes = new.values.keys() & other.values.keys()
    if not codes or abs(new.time - other.time) > _MAX_TIME_GAP:
        return False
    if own is None:
        return True  # the next record confirms or clears this
    # Devices behind one NAT share a host. Then each one's values stay nearer its own than the other's.
    far = 0
    for code in codes & own.values.keys():
        value = new.values[code]
        far += abs(value - other.values[code]) > max(4 * abs(value - own.values[code]), abs(value) / 10)
    return far > len(codes) / 2


def _host(sample: Sample) -> str:
    return sample.peer.rpartition(":")[0]
