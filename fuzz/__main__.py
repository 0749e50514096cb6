"""`make fuzz`: ten minutes of CPU time for each target, or `make fuzz ARGS="--seconds 60 hj212"`.

A finding is saved under .tools/fuzz. Mend it, and give its bytes a test beside that parser's others.
"""

import argparse
import logging
import os
import signal
import subprocess
import sys
import time
from itertools import count
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["envproto", "envbridge"]):
    from fuzz import bridge
    from fuzz.targets import TARGETS

SLOWEST = 20
"""CPU seconds for one input. The clock would blame an input for a busy machine."""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seconds", type=int, default=600)
parser.add_argument("names", nargs="*", metavar="|".join(TARGETS))
options = parser.parse_args()

if len(options.names) != 1:  # libFuzzer ends its process, so each parser needs its own
    runs = [[sys.executable, "-m", "fuzz", f"--seconds={options.seconds}", name] for name in options.names or TARGETS]
    sys.exit(max([subprocess.run(run, check=False).returncode != 0 for run in runs]))

[name] = options.names
target, seeds = TARGETS[name]
corpus = Path(".tools/fuzz", name)
corpus.mkdir(parents=True, exist_ok=True)
for index, seed in enumerate(seeds):
    (corpus / f"seed-{index}").write_bytes(seed)


class TooSlow(BaseException):
    """Not an Exception, which a parser might catch."""


def interrupt(*_: object) -> None:
    raise TooSlow(f"one input took {SLOWEST} s")


def try_input(data: bytes) -> None:
    signal.setitimer(signal.ITIMER_PROF, SLOWEST)
    try:
        target(data)
    except BaseException:
        bridge.stop()
        raise
    tried, used = next(inputs), time.process_time() - began
    if used >= options.seconds:
        bridge.stop()
        print(f"{name}: no finding in {tried:,} inputs and {used:.0f} s of CPU time", flush=True)
        os._exit(0)  # libFuzzer cannot be told to end


logging.root.addHandler(logging.NullHandler())  # or each warning about bad input would be printed
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
signal.signal(signal.SIGPROF, interrupt)
inputs, began = count(1), time.process_time()
flags = [f"-max_len={max(4096, *map(len, seeds))}", f"-artifact_prefix={corpus}-"]
atheris.Setup([name, *flags, "-verbosity=0", "-print_final_stats=1", str(corpus)], try_input)
atheris.Fuzz()
