"""`ampbench analyze FILE --dvbs2`, told only the sample rate, beside an earlier commit's.

Both decode 600 normal frames with pilots, at 2 samples a symbol and 1.5 dB above the standard's
threshold. The cost is the whole process's processor time, on all of its threads.
"""

import json
import os
from pathlib import Path

import numpy as np
import released_tree
from processes import timed
from transmitter import modulate

from ampbench.dsp.dvbs2.frame_phase import needed_esn0_db
from ampbench.dsp.dvbs2.transmitter import packets_carried, random_payload, schedule
from ampbench.dsp.fec import named_modcod, transmit_frames

FRAMES, MARGIN_DB, SPS = 600, 1.5, 2
_LOOP_FRAMES = 10


def write_capture(path, name, esn0_db, *, frames=FRAMES, pilots=True, rolloff=0.25, offset=0.03,
                  ppm=20, walk=0.0, seed=0):  # fmt: skip
    """Write a loop of frames over and over, in fresh noise, as cf32.

    `offset` is the carrier in symbol rates, and `walk` its random walk in radians a sample.
    """
    rng = np.random.default_rng(seed)
    payload = random_payload(packets_carried(schedule(name, pilots=pilots), _LOOP_FRAMES), rng)
    sent = transmit_frames(payload, name, frames=_LOOP_FRAMES, pilots=pilots, rolloff=rolloff)
    count = round(SPS * sent.size * (1 + ppm * 1e-6))
    at = np.arange(count) * (sent.size / count) + rng.uniform()
    loop = modulate(np.pad(sent, 100, "wrap"), at + 100, rolloff).astype(np.complex64)
    size, phase = np.float32(np.sqrt(SPS / 2 * 10 ** (-esn0_db / 10))), rng.uniform(0, 2 * np.pi)
    first, last = count // 30, count // 30 + count * (2 * frames + 2) // (2 * _LOOP_FRAMES)
    with path.open("wb") as file:  # from within one frame to within another
        for start in range(0, last, count):
            steps = 2 * np.pi * offset / SPS + (rng.normal(0, walk, count) if walk else 0 * at)
            phases = phase + np.cumsum(steps)
            piece, phase = loop * np.exp(1j * phases).astype(np.complex64), phases[-1]
            piece += rng.standard_normal(2 * count, np.float32).view(np.complex64) * size
            piece[max(first - start, 0) : last - start].tofile(file)


def decode(path, env=None):
    """Return the processor seconds and the figures."""
    arguments = "analyze", path, "--sample-rate", "2M", "--dvbs2", "--json"
    run = timed(*released_tree.COMMAND, *arguments, env=env)
    return run.processor_s, json.loads(run.output)


def compare(name, folder, repeats=2):
    """Return our least processor seconds and the earlier commit's, having checked both answers."""
    path, esn0_db = Path(folder, "frames.cf32"), needed_esn0_db(named_modcod(name)) + MARGIN_DB
    # The earlier commit's idle BLAS threads spin, which would count against it.
    sides = [
        env | {"OPENBLAS_NUM_THREADS": "1"} for env in (os.environ, released_tree.environment())
    ]
    write_capture(path, name, esn0_db, frames=4)
    for env in sides:  # compiles the kernels
        decode(path, env)
    write_capture(path, name, esn0_db)
    seconds = []
    for env in repeats * sides:  # in turns, so that a busy spell does not fall on one side alone
        taken_s, found = decode(path, env)
        counts = found["frames"], found["frames_failed"], found["packets_failed"]
        if counts != (FRAMES, 0, 0) or abs(found["mer_db"] - esn0_db) > 0.05:
            raise AssertionError(f"analyze gave the wrong answer: {found}")
        seconds.append(taken_s)
    return min(seconds[::2]), min(seconds[1::2])
