"""Two workers against one on a long sweep, and the memory of a long BER run.

Each run is a whole `ampbench run` process, report included. It needs two idle cores, and Linux or
macOS. The billion bits take several minutes; --bits asks for fewer.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SPEED_UP, GROWTH = 1.7, 1.1
SWEEP = """
repeats = {repeats}
[signal]
symbols = 65536
[sweep]
ibo_db = {{ start = 18, stop = 7, step = 1 }}
"""
BER = """
sequence = "ber"
[signal]
constellation = "64qam"
symbols = 131072
[sweep]
ibo_db = 20
esn0_db = 23
[stop]
errors = 1e12
bits = {bits}
"""
MAIN = "import sys; from ampbench.bench.cli import main; sys.exit(main())"


def measured(plan, workers, rig="dvb-ka"):
    """Return a run's rows, its seconds, and the peak megabytes of its largest process."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "plan.toml").write_text(plan)
        command = [sys.executable, "-c", MAIN, "run", "plan.toml", "--rig", rig, "--out", "out"]
        start = time.perf_counter()
        child = subprocess.Popen(
            [*command, "--workers", str(workers)], cwd=scratch, stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = time.perf_counter() - start, status
        if status:
            raise SystemExit(f"The run failed, with wait status {status}.")
        rows = Path(scratch, "out/rows.jsonl").read_text().splitlines()
    return rows, seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def speed_up(repeats=10):
    measured(SWEEP.format(repeats=1), 1)  # compiles the kernels
    # In turn, and the best of each, since a shared machine's speed drifts.
    runs = [measured(SWEEP.format(repeats=repeats), workers) for workers in (1, 2) * 3]
    one, (alone_s, shared_s) = runs[0][0], (min(run[1] for run in runs[k::2]) for k in (0, 1))
    assert all(run[0] == one for run in runs), "the rows differ"
    found = {"points": len(one), "one_worker_s": alone_s, "two_workers_s": shared_s}
    return found | {"ratio": alone_s / shared_s, "target": SPEED_UP}


def ber_memory(bits=10**9, workers=2):
    _, _, short_mb = measured(BER.format(bits=max(bits // 100, 5 * 10**6)), workers, "linear")
    rows, seconds, long_mb = measured(BER.format(bits=bits), workers, "linear")
    row = json.loads(rows[0])
    assert row["bits"] >= bits and abs(row["ber"] / row["ber_theory"] - 1) < 0.05, row
    found = {key: row[key] for key in ("bits", "bit_errors", "ber", "ber_theory")}
    found |= {"seconds": seconds, "short_run_mb": short_mb, "long_run_mb": long_mb}
    return found | {"ratio": long_mb / short_mb, "target": GROWTH}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["workers", "ber"])
    parser.add_argument("--repeats", type=int, default=10, help="of the sweep's 12 points")
    parser.add_argument("--bits", type=float, default=1e9)
    asked, met = parser.parse_args(), True
    if asked.only != "ber":
        print("Workers:", json.dumps(result := speed_up(asked.repeats)), flush=True)
        met &= result["ratio"] >= SPEED_UP
    if asked.only != "workers":
        print("BER:", json.dumps(result := ber_memory(int(asked.bits))))
        met &= result["ratio"] <= GROWTH
    sys.exit(not met)
