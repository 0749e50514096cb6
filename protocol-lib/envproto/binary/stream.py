"""Cuts a byte stream into frames by their length, and resynchronises after damage."""

from abc import ABC, abstractmethod
from typing import ClassVar

from envproto.events import Rejected


class LengthFramer(ABC):
    """Finds the frames in a stream, and buffers at most one unfinished frame. A subclass recognises one protocol's."""

    __slots__ = ("_buffer", "_reported")

    max_nested_size: ClassVar[int]
    """No longer frame is sought inside another, as each try costs a checksum."""

    def __init__(self) -> None:
        self._buffer = b""
        self._reported = 0  # how many of the held bytes a reject has already covered

    def feed(self, data: bytes, *, final: bool = False) -> list[bytes | Rejected]:
        """Whole valid frames, and rejects for what lies between. `final` waits for nothing more."""
        data = self._buffer + data
        found: list[bytes | Rejected] = []
        at, reported = 0, self._reported
        while (start := self._find_start(data, at)) >= 0:
            at = start
            size, valid = self._measure(data, at, final, inside=at < reported)
            if size is None:
                break
            if valid or (size and at >= reported):
                if at > reported:
                    found.append(self._junk(data[reported:at]))
                raw = data[at : at + size]
                found.append(raw if valid else self._damaged(raw))
                reported = max(reported, at + size)
            # A damaged frame's length is not to be trusted: a good frame may start inside it.
            at += size if valid else 1
        else:
            at = len(data) if final else self._find_partial_start(data, at)
        if at > reported:
            found.append(self._junk(data[reported:at]))
        self._buffer, self._reported = data[at:], max(0, reported - at)
        return found

    def feed_eagerly(self, data: bytes) -> list[bytes | Rejected]:
        """Does not wait behind a start that may be false. For a centre's frames, which are short."""
        found = self.feed(data)
        return found + self.feed(b"", final=True) if self.stalled() else found

    def stalled(self) -> bool:
        """Whether a valid frame is buffered behind a start that may be false."""
        data = self._buffer
        at = max(0, len(data) - self.max_nested_size)
        while (at := self._find_start(data, at + 1)) >= 0:
            if self._measure(data, at, final=True, inside=True)[1]:
                return True
        return False

    @abstractmethod
    def _find_start(self, data: bytes, at: int) -> int:
        """The first place from `at` where a frame may start, or -1."""

    def _find_partial_start(self, data: bytes, at: int) -> int:
        """Where `data` ends in the first bytes of a start, or else its length."""
        return len(data)

    @abstractmethod
    def _measure(self, data: bytes, at: int, final: bool, inside: bool) -> tuple[int | None, bool]:
        """The size of the frame at `at` and whether it is valid: 0 for no frame, None to wait for more.

        `inside` means that `at` lies in a damaged frame.
        """

    @abstractmethod
    def _damaged(self, raw: bytes) -> Rejected:
        """The reject for a whole frame whose checksum is wrong."""

    @abstractmethod
    def _junk(self, raw: bytes) -> Rejected:
        """The reject for bytes that are in no frame."""
