"""The store's codec: what it wrote comes back, and damage does not pass for data."""

from envbridge.store import codec
from envbridge.store.types import Entry

_CODEC = codec.Codec()


def fuzz_codec(data: bytes) -> None:
    """Two bytes pick the bit to damage. Then come a record's JSON, a line feed and its frame."""
    bit = int.from_bytes(data[:2])
    body, _, frame = data[2:].partition(b"\n")
    [row] = _CODEC.pack([Entry("A", "hour", "0" * 32, 1, 2, 3, body, frame, False)])
    assert codec.is_intact(row)
    assert _CODEC.unpack(row) == (body, frame)
    row.body = _flipped(row.body, bit)
    assert not codec.is_intact(row)
    row.body, row.checksum = data[2:], None  # a row of format 1
    codec.is_intact(row)

    codec.is_intact_document("key", data[2:])
    sealed = codec.seal("key", body + b"}")
    assert codec.is_intact_document("key", sealed)
    assert not codec.is_intact_document("other", sealed)
    assert not codec.is_intact_document("key", _flipped(body + b"}", bit) + sealed[len(body) + 1 :])


def _flipped(data: bytes, bit: int) -> bytes:
    return (int.from_bytes(data) ^ 1 << bit % (8 * len(data))).to_bytes(len(data))


CODEC_SEEDS = [b'\0\7{"station":"A","values":{"w01018":{"Rtd":[1.5]}}}\n##0003QN=1234\r\n']
