"""`make bench`, or `make bench ARGS="rate latency"` for some of the figures."""

import os
import platform
import sys
import tempfile
from pathlib import Path

from bench import alarms, callers, crowd, database, fleet, modbus, rate, reports, scale, size, traffic, wear
from envbridge.tasks import run_loop

FIGURES = {
    "rate": rate.rates,
    "latency": rate.latencies,
    "alarms": alarms.cost,
    "crowd": crowd.connections,
    "first-frames": crowd.first_frames,
    "fleet": fleet.fleet,
    "idle": crowd.idle,
    "neighbours": crowd.neighbours,
    "callers": callers.callers,
    "reports": reports.validity,
    "scale": scale.growth,
    "backlog": scale.backlog,
    "database": database.backlog,
    "size": size.sizes,
    "wear": wear.wear,
    "traffic": traffic.traffic,
    "modbus": modbus.main,
}


def main(names: list[str]) -> None:
    if unknown := set(names) - FIGURES.keys():
        sys.exit(f"There is no figure {unknown.pop()!r}; choose from {', '.join(FIGURES)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in names or FIGURES:
        print(f"\n== {name}", flush=True)
        if name == "modbus":
            print("No cycle was missed." if modbus.main() else "Cycles were missed.")
            continue
        # Not the system's temporary folder, which may be in memory and make every sync free.
        with tempfile.TemporaryDirectory(dir=".tools") as directory:
            run_loop(FIGURES[name](Path(directory).absolute()))


main(sys.argv[1:])
