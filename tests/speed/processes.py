"""Running the command as a user does, on long captures that are made for the purpose."""

import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from transmitter import modulate

from ampbench.dsp.constellations import named_constellation

ESN0_DB, LOOP, SPS, ROLLOFF = 22, 100_000, 4, 0.35
SIGNAL = ["--sample-rate", "4M", "--symbol-rate", "1M", "--rolloff", "0.35", "--json"]
_WATCH = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


class Run(NamedTuple):
    """What a whole process took, its peak resident memory, and what it printed."""

    clock_s: float
    processor_s: float
    megabytes: float
    output: str


def write_capture(path, symbols):
    """Write 16QAM, 1 % of the symbol rate off centre, in fresh noise; return one loop's symbols."""
    rng = np.random.default_rng(0)
    sent = rng.choice(named_constellation("16qam").points, LOOP)
    at = np.arange(LOOP * SPS) / SPS
    loop = modulate(np.tile(sent, 3), LOOP + at, ROLLOFF) * np.exp(2j * np.pi * 0.01 * at)
    loop, size = loop.astype(np.complex64), np.float32(np.sqrt(SPS / 2 * 10 ** (-ESN0_DB / 10)))
    with path.open("wb") as file:
        for start in range(0, symbols, LOOP):
            noisy = loop + rng.standard_normal(2 * loop.size, np.float32).view(np.complex64) * size
            noisy[: SPS * (symbols - start)].tofile(file)
    return sent


def timed(*command, env=None):
    # A child starts with its parent's peak, so a small process stands between.
    done = subprocess.run(
        [sys.executable, "-S", "-c", _WATCH, *map(str, command)],
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        env=env,
    )
    output, _, figures = done.stdout.rstrip().rpartition("\n")
    clock_s, processor_s, kilobytes = map(float, figures.split())
    return Run(clock_s, processor_s, kilobytes / 1024, output)


def ampbench(*args, env=None):
    return timed(Path(sys.executable).with_name("ampbench"), *args, env=env)


def analyze(path, symbols, env=None):
    """Return the run and its MER, having checked the answer."""
    run = ampbench("analyze", path, "--constellation", "16qam", *SIGNAL, env=env)
    figures = json.loads(run.output)
    if abs(figures["mer_db"] - ESN0_DB) > 0.2 or figures["symbols"] < 0.999 * symbols - 2:
        raise AssertionError(f"analyze gave the wrong answer: {figures}")
    return run, figures["mer_db"]
