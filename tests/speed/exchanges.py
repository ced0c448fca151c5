"""The datasheet plan on an emulated rack that takes 3 ms over each exchange, beside the release.

python tests/speed/exchanges.py [--racks keysight,rs,pluto] [--latency-s 0.003] [--commands]

Both trees run the release's plan, each in a process of its own and with no report, against this
tree's emulators. The clock's time includes the emulators' own work, and the processor's does not.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from released_tree import COMMIT, environment, unpacked

from ampbench.instruments.emulators import Rack

RUN = """
import json, sys, time, warnings
from ampbench.bench import run
warnings.simplefilter("ignore")
run(sys.argv[1])  # on the simulator, so that imports and compiling are not timed
start = time.perf_counter(), time.process_time()
rows = run(sys.argv[1], rig=sys.argv[2])
taken_s = time.perf_counter() - start[0], time.process_time() - start[1]
print(json.dumps([taken_s, json.loads(rows.to_json(orient="records", double_precision=15))]))
"""
COMPARED = ("input_dbm", "output_dbm", "gain_db", "im3_dbc", "npr_db", "acpr_db", "evm_rms_pct")


class SlowLog(list):
    """A rack's log, which holds up each exchange."""

    def __init__(self, latency_s):
        self.latency_s = latency_s

    def append(self, entry):
        super().append(entry)
        time.sleep(self.latency_s)


def measured(kind, latency_s, env):
    """Return the rack's log, the seconds of clock and processor, and the rows of one run."""
    plan = unpacked() / "ampbench/sequences/plans/datasheet.toml"
    with Rack(kind) as rack, tempfile.TemporaryDirectory() as folder:
        rack._faults.log = SlowLog(latency_s)
        rack.write_rig(rig := Path(folder, "rig.toml"))
        command = [sys.executable, "-P", "-c", RUN, plan, rig]
        done = subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True)
        return list(rack.log), *json.loads(done.stdout)


def largest_difference(old, new, key):
    """Say how far apart the two trees' rows are at most, and at what value."""
    pairs = [(a.get(key), b.get(key)) for a, b in zip(old, new, strict=True)]
    apart, at = max((abs(a - b), a) for a, b in pairs if a is not None or b is not None)
    return f"{key} {apart:.3f} at {at:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--racks", default="keysight")
    parser.add_argument("--latency-s", type=float, default=0.003)
    parser.add_argument("--commands", action="store_true", help="list the commonest ones")
    args = parser.parse_args()
    for kind in args.racks.split(","):
        trees = {COMMIT: environment(), "this tree": os.environ}
        runs = {name: measured(kind, args.latency_s, env) for name, env in trees.items()}
        print(f"{kind}, with {args.latency_s * 1e3:g} ms on each exchange")
        for name, (log, (clock_s, processor_s), rows) in runs.items():
            roles = ", ".join(f"{role} {n}" for role, n in Counter(r for r, _ in log).items())
            print(
                f"  {name:<10}{len(log):>6} exchanges{clock_s:>7.1f} s by the clock"
                f"{processor_s:>7.1f} s of processor{len(rows):>4} rows: {roles}"
            )
            commands = Counter((role, re.sub(r" [-+\d.e]+", " N", text)) for role, text in log)
            for (role, text), count in commands.most_common(12) if args.commands else ():
                print(f"{count:>18} {role} {text}")
        (old_log, old_s, old), (new_log, new_s, new) = runs.values()
        print(
            f"  ratio     {len(old_log) / len(new_log):>6.2f} exchanges{old_s[0] / new_s[0]:>7.2f}"
        )
        differences = (largest_difference(old, new, key) for key in COMPARED)
        print(f"  largest difference in a row: {', '.join(differences)}", flush=True)


if __name__ == "__main__":
    main()
