"""Split messages and files: each frame becomes a `Part`, and a `Joiner` makes records of the parts."""

import binascii
import re
from hashlib import blake2b, sha256

import msgspec

from envproto.events import FrameError, Part
from envproto.hj212.centre.records import make_record
from envproto.hj212.codec.area import Item, first_values, read_pairs
from envproto.hj212.codec.decoding import VerifiedFrame
from envproto.hj212.codec.dialects import HJ2005, PROFILES, UNKNOWN
from envproto.hj212.codec.frame import MAX_PARTS, Frame, numbered
from envproto.hj212.codec.learnt import Split
from envproto.record import STATISTIC_KINDS, File, Kind, Record
from envproto.station import Peer
from envproto.text import read_text

MAX_MESSAGE = 16 * 1024 * 1024
MAX_FILE_BASE64 = 0x5000000

_BASE64 = re.compile(r"[A-Za-z0-9+/]*={0,2}")
_WHOLE_PAIR = re.compile(r"\s*(?:[;,]|[^;,=]*=|\Z)")
_CUT_KEY = re.compile(r"\s*[A-Za-z0-9_.\-]+")


class _Piece(msgspec.Struct, array_like=True):
    """What a `Part` holds. It is kept on disk, so add fields only at the end, with defaults."""

    dialect: str
    st: str | None
    cn: str
    data: str
    warnings: list[str]


def make_part(verified: VerifiedFrame, kind: Kind) -> Part:
    frame = verified.frame
    index, total = frame.pno or 1, frame.pnum or 1
    key = f"{frame.cn}/{frame.st}/{total}"
    data = _file_area(frame) if kind == "file" else frame.data
    pairs = read_pairs(data)
    if kind == "file":
        _check_file(frame, pairs)
    elif total * len(data) > MAX_MESSAGE:
        raise FrameError("too-large", f"{total} parts of this size pass the limit of {MAX_MESSAGE} bytes")
    else:
        key = _message_key(verified, kind, key, pairs)
    piece = _Piece(verified.profile.name, frame.st, frame.cn, data, verified.warnings)
    content = repr([pair for pair in pairs if pair[0] != "QN"])
    digest = blake2b(content.encode(), digest_size=16).hexdigest()
    return Part(key, index, total, msgspec.json.encode(piece), digest, kind == "file")


def _message_key(verified: VerifiedFrame, kind: Kind, series: str, pairs: Item) -> str:
    """The key of the message that a part belongs to. It includes DataTime, so a lost part affects no later message."""
    frame, splits = verified.frame, verified.learnt.splits
    time = next((text[:17] for key, text in pairs if key == "DataTime"), "")
    reading = next((key[:32] for key, _ in pairs if "-" in key), "")
    message = Split(series, f"{series}/{time}", frame.pno or 1, reading, time)
    if (latest := splits[kind]) and _continues(latest, message, verified, kind):
        message = latest
    message.time, message.untimed_qn = time or message.time, None if time else frame.qn
    splits[kind] = message
    return message.key


def _continues(latest: Split, new: Split, verified: VerifiedFrame, kind: Kind) -> bool:
    if new.series != latest.series:
        return False
    if new.time in ("", latest.time) or (verified.frame.qn and verified.frame.qn == latest.untimed_qn):
        return True
    # HJ/T 212-2005, and some later firmware, also numbers the records of a history as parts.
    # Those all start with the same reading, which parts of one record do not.
    history = verified.profile is HJ2005 or kind in STATISTIC_KINDS
    return history and new.reading == latest.reading and new.index != latest.index


def _file_area(frame: Frame) -> str:
    """A later part may go on with the Base64 without naming its key again."""
    later = (frame.pno or 1) > 1
    return f"FileContent={frame.data}" if later and "FileContent" not in frame.data else frame.data


def _check_file(frame: Frame, pairs: Item) -> None:
    if (frame.pnum or frame.pno) and not numbered(frame):
        raise FrameError("bad-part", f"PNO must run from 1 to PNUM, which is at most {MAX_PARTS}")
    contents = [text for key, text in pairs if key == "FileContent"]
    if len(contents) > 1:
        raise FrameError("bad-part", "a frame holds one FileContent: send each file by itself")
    if not all(map(_BASE64.fullmatch, contents)):
        raise FrameError("bad-base64", "FileContent is not Base64")
    if (_stated_length(dict(reversed(pairs))) or 0) > MAX_FILE_BASE64:
        raise FrameError("too-large", f"FileLen is above the limit of {MAX_FILE_BASE64}")


def _stated_length(fields: dict[str, str]) -> int | None:
    text = fields.get("FileLen", "")
    return int(text[:20]) if text.isascii() and text.isdigit() else None


class Joiner:
    """Joins the parts of a message or file. It holds a whole message, but only one part of a file at a time."""

    def __init__(self, peer: Peer) -> None:
        self._peer = peer
        self._pieces: dict[str | None, list[tuple[int, _Piece]]] = {}
        self._time: str | None = None
        self._missing: int | None = None
        self._file: _FileStream | None = None

    def add(self, part: Part) -> bytes:
        piece = msgspec.json.decode(part.data, type=_Piece)
        self._missing = (part.total if self._missing is None else self._missing) - 1
        fields = first_values(piece.data)
        if part.file:
            self._file = self._file or _FileStream(piece)
            return self._file.add(part, fields)
        self._time = fields.get("DataTime", self._time)
        self._pieces.setdefault(self._time, []).append((part.index, piece))
        return b""

    def finish(self, now: float) -> list[Record]:
        if self._file:
            records = [self._file.finish(self._peer, bool(self._missing), now)]
        else:
            records = [_record(_join(pieces), self._peer, now) for pieces in self._pieces.values()]
        for record in records:
            record.partial = bool(self._missing)
        return records


def _join(pieces: list[tuple[int, _Piece]]) -> _Piece:
    texts: list[str] = []
    last = -1
    for index, piece in pieces:
        if texts and not (index == last + 1 and _cut_in_a_pair(texts[-1], piece.data)):
            texts.append(";")
        texts.append(piece.data)
        last = index
    warnings = sorted({warning for _, piece in pieces for warning in piece.warnings})
    return msgspec.structs.replace(pieces[0][1], data="".join(texts), warnings=warnings)


def _cut_in_a_pair(before: str, after: str) -> bool:
    """Some stations cut the text wherever the frame is full: in a log, a key or a value."""
    if after.lstrip().startswith("DataTime="):
        return False
    _, marker, log = before.rpartition("-Info=//")
    if marker and "//" not in log:
        return True
    tail = before.replace(";", ",").rpartition(",")[2]
    return bool(tail) and (bool(_CUT_KEY.fullmatch(tail)) or not _WHOLE_PAIR.match(after))


def _record(piece: _Piece, peer: Peer, now: float) -> Record:
    profile = PROFILES[piece.dialect]
    frame = Frame(piece.cn, st=piece.st, data=piece.data)
    return make_record(frame, peer, profile, profile.messages.get(piece.cn, UNKNOWN), piece.warnings, now)


class _FileStream:
    def __init__(self, first: _Piece) -> None:
        self._first = first
        self._fields: dict[str, str] = {}
        self._hash = sha256()
        self._size = self._characters = self._index = 0
        self._carry = ""

    def add(self, part: Part, fields: dict[str, str]) -> bytes:
        content = fields.pop("FileContent", "")
        if not self._fields:
            self._fields = fields
        text = (self._carry if part.index == self._index + 1 else "") + content.rstrip("=")
        # A part may end inside a group of four characters, or be padded by itself.
        spare = 0 if content.endswith("=") or part.index == part.total else len(text) % 4
        text, self._carry = text[: len(text) - spare], text[len(text) - spare :]
        data = binascii.a2b_base64(text[: len(text) - (len(text) % 4 == 1)] + "==")
        self._hash.update(data)
        self._size += len(data)
        self._characters += len(content)
        self._index = part.index
        return data

    def finish(self, peer: Peer, partial: bool, now: float) -> Record:
        digest, fields, first = self._hash.hexdigest(), self._fields, self._first
        warnings = list(first.warnings)
        if not partial and _stated_length(fields) not in (None, self._characters, self._size):
            warnings.append("file-length-mismatch")
        # The digest goes in with the fields so that the record's id depends on the content.
        data = ";".join(f"{key}=//{text}//" if ";" in text else f"{key}={text}" for key, text in fields.items())
        piece = _Piece(first.dialect, first.st, first.cn, f"{data};FileContent={digest}", warnings)
        record = _record(piece, peer, now)
        record.fields = {key: text for key, text in (record.fields or {}).items() if key != "FileContent"} or None
        record.file = File(self._size, digest, fields.get("FileName"), _path(fields.get("FileURL")))
        return record


def _path(url: str | None) -> str | None:
    try:
        return read_text(binascii.a2b_base64(url, strict_mode=True)) if url else None
    except ValueError:
        return url
