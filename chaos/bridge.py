"""`envbridge`, with a wall clock that the run can step. Usage: bridge.py CLOCK_FILE [--unsafe FLAW] run …"""

import asyncio
import mmap
import struct
import sys
import time
from pathlib import Path
from pkgutil import resolve_name

from msgspec.structs import replace

with Path(sys.argv.pop(1)).open("rb") as file:
    offset = mmap.mmap(file.fileno(), 8, access=mmap.ACCESS_READ)
true_time = time.time
time.time = lambda: true_time() + struct.unpack_from("d", offset)[0]

from envbridge.cli import main  # noqa: E402 - it must see the stepped clock
from envbridge.store.store import Store  # noqa: E402

leads = Store.leads
# Retention would otherwise rest for three minutes after its process is killed, and miss a jump of the clock.
Store.leads = lambda self, job, seconds: leads(self, job, min(seconds, 8) if job == "expire-records" else seconds)


def append_unsafely(append, self, entries, stored, sync=True):
    append(self, entries, lambda: None, sync)
    stored()


def unpack_wrongly(unpack, *row):
    return [part.replace(b'"Rtd":3', b'"Rtd":2') for part in unpack(*row)]


async def forget_tracks(states, self):
    return {station: replace(state, tracks={}) for station, state in (await states(self)).items()}


def instead(function):
    """A flaw that calls `function` with the true function first."""
    return lambda true: lambda *given, **named: function(true, *given, **named)


nothing, nothing_async = instead(lambda *_: None), instead(lambda *_: asyncio.sleep(0))
FLAWS = {
    # what in `envbridge` is replaced, and how its replacement is made from it
    "early-ack": ("store.log.writer.Writer.append", instead(append_unsafely)),
    "ignored-status": ("forwarder.outputs.http.webhook.Webhook.judge", nothing),
    "ignored-code": ("forwarder.outputs.http.robots.Robot.judge", nothing),
    "short-batch": (
        "forwarder.outputs.kafka.KafkaOutput.write",
        instead(lambda write, self, batch: write(self, batch[:1])),
    ),
    "silent-damage": ("store.losses.Findings.add", nothing),
    "silent-eviction": ("store.log.retention.Retention._note_evicted", nothing_async),
    "wrong-value": ("store.codec.Codec.unpack", instead(unpack_wrongly)),
    "trusted-clock": ("store.log.timeline.TOLERANCE", lambda _: float("inf")),
    "trusted-backup": ("store.state.commands.Commands.end_open_after_restore", nothing_async),
    "forgotten-alarm": ("store.state.alarms.Alarms.states", instead(forget_tracks)),
    "unsent-alarm": ("processors.alarms.processor._send", nothing_async),
    "repeated-job": (
        "store.state.jobs.Jobs.add",
        instead(lambda add, self, job, ids: add(self, replace(job, key=None), ids)),
    ),
    "miscounted-job": ("api.routes.jobs.counts", instead(lambda counts, job: {"succeeded": sum(counts(job).values())})),
}

if sys.argv[1] == "--unsafe":  # a build with a flaw that the run must catch
    target, flawed = FLAWS[sys.argv[2]]
    owner, _, name = f"envbridge.{target}".rpartition(".")
    setattr(resolve_name(owner), name, flawed(getattr(resolve_name(owner), name)))
    del sys.argv[1:3]
main()
