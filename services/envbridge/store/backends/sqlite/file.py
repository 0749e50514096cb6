"""The database file: its format, its settings, its size, and how it is replaced."""

import os
import shutil
from contextlib import closing, suppress
from importlib.resources import files
from pathlib import Path
from typing import Literal, TypeAlias, get_args

from envbridge.store import codec, migrations
from envbridge.store.backends.sqlite import documents, rows
from envbridge.store.backends.sqlite.sql import Connection, CorruptDataError, connect, select, transaction, value
from envbridge.store.losses import RESTORED
from envbridge.store.types import Usage

NAME = "envbridge.db"
PAGE_SIZE = 4096  # that of the file system: a larger page would wear flash more when each commit is one record

# The names in the `counters` table. Each kind has one too: the seq up to which its records are removed.
HOLES = "holes"
"""A record up to this seq may have been removed. One beyond it that is absent is lost."""
CHANGES = "changes"
"""How many synced changes the documents have had."""

Fate: TypeAlias = Literal["migrated", "damaged", "replaced"]
"""Why a file gave way to another. It is kept under that suffix, unless it was migrated."""

_RESERVE = 64 * 2**20
_WAL_SIZE = 16 * 2**20
_VACUUM_STEP = 2000  # pages
_STEPS = {
    2: f"""ALTER TABLE records ADD COLUMN checksum INTEGER;
        CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;
        INSERT INTO counters SELECT '{HOLES}', coalesce(max(seq), 0) FROM sqlite_sequence;""",
}


def create(path: Path) -> None:
    path.touch(mode=0o600)  # frames hold passwords
    schema = files(__package__).joinpath("schema.sql").read_text()
    with closing(connect(path)) as db:
        db.executescript(f"PRAGMA page_size = {PAGE_SIZE}; PRAGMA auto_vacuum = INCREMENTAL;")
        db.executescript(f"BEGIN; {schema} PRAGMA user_version = {migrations.FORMAT}; COMMIT;")


def prepare(path: Path) -> None:
    """Creates the file, or brings it up to this format."""
    finish_install(path)
    path.touch(mode=0o600)
    with suppress(PermissionError):  # not ours to change
        path.chmod(path.stat().st_mode & 0o770)  # a restored backup may be open to all
    with closing(connect(path)) as db:
        found = value(db, "PRAGMA user_version")
        for number, script in migrations.pending(found, _STEPS, path) if found else ():
            db.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")
        if found and value(db, "PRAGMA journal_mode") != "wal":  # only a backup is in another mode
            with transaction(db):
                mark_restored(db)
        if not found:
            create(path)
        use_wal(db)


def use_wal(db: Connection) -> None:
    db.executescript("SELECT 1 FROM records LIMIT 0; PRAGMA journal_mode = WAL")


def mark_restored(db: Connection) -> None:
    documents.put(db, RESTORED[0], {RESTORED[1]: b"true"})


def needs_rewrite(db: Connection) -> bool:
    """Whether the file still has the layout of format 1, which is recognised by an index."""
    return bool(value(db, "SELECT count(*) FROM sqlite_master WHERE name = 'by_arrival'"))


def head(db: Connection) -> int:
    """The highest seq that was ever stored."""
    last = rows.fetch(db, 1, "SELECT * FROM records ORDER BY seq DESC LIMIT 1")
    if not all(map(codec.is_intact, last)):
        raise CorruptDataError("the last record is damaged")
    return max([counters(db).get(HOLES, 0), *(row.seq for row in last)])


def counters(db: Connection) -> dict[str, int]:
    return dict(select(db, "json_array(name, value)", tuple[str, int], "SELECT * FROM counters"))


def set_counters(db: Connection, changed: dict[str, int]) -> None:
    db.executemany("INSERT OR REPLACE INTO counters VALUES (?, ?)", changed.items())


def writer_pragmas(path: Path) -> str:
    wal = min(_WAL_SIZE, reserve(path) // 4)
    with closing(connect(path)) as db:
        pages = wal // value(db, "PRAGMA page_size")
    return f"""PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA secure_delete = FAST;
        PRAGMA wal_autocheckpoint = {pages}; PRAGMA journal_size_limit = {wal * 5 // 4};"""


def usage(db: Connection, path: Path) -> Usage:
    size, free = _pages(db)
    # Use the file's size on disk: pages that are only in the WAL will need room again when checkpointed.
    ours = sum(each.stat().st_size for each in (path, sibling(path, ".new")) if each.exists())
    return Usage(used=size - free, room=ours + shutil.disk_usage(path).free - reserve(path))


def compact(db: Connection) -> None:
    db.executescript(f"PRAGMA incremental_vacuum({_VACUUM_STEP}); PRAGMA wal_checkpoint;")


def needs_compacting(db: Connection) -> bool:
    # Keep a quarter free for new records: on a nearly full disk, another program may take what we release.
    size, free = _pages(db)
    return free > size // 4 + 2**20


def reserve(path: Path) -> int:
    """The disk space that records may not use, so that cursors can still be saved when the store is full."""
    return min(_RESERVE, shutil.disk_usage(path).total // 10)


def sibling(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


def install(new: Path, path: Path, fate: Fate) -> None:
    """Replaces the store's file with a complete one. If killed after the first rename, the next start finishes."""
    with suppress(PermissionError):  # when root does this, the bridge's user must still be able to open it
        os.chown(new, path.parent.stat().st_uid, path.parent.stat().st_gid)
    sync(new)
    new.rename(sibling(path, f".ready-{fate}"))
    sync(path.parent)
    finish_install(path)


def finish_install(path: Path) -> None:
    for fate in get_args(Fate):
        ready, kept = sibling(path, f".ready-{fate}"), sibling(path, f".{fate}")
        if ready.exists():
            sibling(path, "-shm").unlink(missing_ok=True)
            if path.exists():
                sibling(kept, "-wal").unlink(missing_ok=True)
                path.replace(kept)
            if sibling(path, "-wal").exists():
                sibling(path, "-wal").replace(sibling(kept, "-wal"))
            ready.replace(path)
            sync(path.parent)
    for leftover in (".migrated", ".migrated-wal", ".new"):
        sibling(path, leftover).unlink(missing_ok=True)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _pages(db: Connection) -> tuple[int, int]:
    """Bytes in the file, and how many of them are free."""
    query = """SELECT page_count * page_size, freelist_count * page_size
        FROM pragma_page_count, pragma_freelist_count, pragma_page_size"""
    size, free = db.execute(query).fetchall()[0]
    return size, free
