"""Inject each fault at every exchange of a short run in turn, on each emulated rack.

python tests/speed/fault_sweep.py [--racks pluto,rs] [--faults stall,dead] [--every 3] [--command]

The vector racks play two levels. The others (support/biased.py) have a GaN amplifier, a chamber,
and all but two a CW generator and a swept analyzer. They set Idq and measure at two conditions.
A fault that ends in -part meets one command of a joined line at a time.
"""

import argparse
import logging
import re
import sys
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))

from biased import BIASED_RACKS, biased_run
from racks import PROTOCOLS, RACKS, no_patrol, parts_of, short_run

FAULTS = "disconnect,hangup,refuse,ignore,dead,stall,late,over-current,overload,SIGINT,gate-short"
FAULTS += ",refuse-part,ignore-part"
UNANSWERED = ("refuse", "stall", "late")  # these wait for a time-out, which is short for them
PATIENT_S = 5.0


def places(log, fault, match):
    """Return each exchange that a fault is tried at, and its aim within the line."""
    found = [(at, {}) for at in range(1, len(log) + 1)]
    if fault.endswith("-part"):
        found = parts_of(log, fault.removesuffix("-part"))
    return [(at, aim) for at, aim in found if re.search(match, " ".join(log[at - 1]))]


def until_struck(attempt):
    """Run again if a time-out on a busy computer ended the run before its fault came."""
    for _ in range(3):
        if (run := attempt()).struck or run.broken:
            return run
    run.broken.append("the fault never came")
    return run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--racks", default=",".join([*RACKS, *BIASED_RACKS]))
    parser.add_argument("--faults", default=FAULTS)
    parser.add_argument("--every", type=int, default=1, help="take only each Nth exchange")
    parser.add_argument("--match", default="", help="take only exchanges like 'supply OUTP'")
    parser.add_argument("--timeout-s", type=float, default=0.3)
    parser.add_argument("--command", action="store_true", help="go through `ampbench run`")
    parser.add_argument("--protocol", choices=PROTOCOLS, default="socket")
    parser.add_argument("--patrol", action="store_true", help="let it add exchanges of its own")
    args = parser.parse_args()
    logging.disable()
    if not args.patrol:
        no_patrol().start()
    failures = 0
    print("rack         fault          runs  finished  stopped  RF on, with warning  broken")
    for kind in args.racks.split(","):
        attempt = partial(short_run, kind, command=args.command, protocol=args.protocol)
        if kind in BIASED_RACKS:
            attempt = partial(biased_run, kind)
        clean = attempt()
        assert clean.error is None and not clean.broken, clean
        for n, fault in enumerate(faults := args.faults.split(",")):
            if fault == "gate-short" and not kind.startswith("gan"):
                continue
            first = n * args.every // len(faults)  # so that each fault tries other exchanges
            plain = fault.removesuffix("-part")
            timeout_s = args.timeout_s if plain in UNANSWERED else PATIENT_S
            once = partial(attempt, plain, expected=clean.readings, timeout_s=timeout_s)
            runs = {
                (at, aim.get("part")): until_struck(partial(once, at, **aim))
                for at, aim in places(clean.log, fault, args.match)[first :: args.every]
            }
            finished = sum(run.error is None for run in runs.values())
            warned = sum(run.rf_on and not run.broken for run in runs.values())
            broken = {at: run for at, run in runs.items() if run.broken}
            print(
                f"{kind:<12} {fault:<13} {len(runs):>5} {finished:>9} {len(runs) - finished:>8} "
                f"{warned:>20} {len(broken):>7}",
                flush=True,
            )
            for (at, part), run in broken.items():
                where = f"{at} {run.log[at - 1 : at]}" + (f" part {part}" if part else "")
                print(f"  {where}: {run.broken}; {run.error!r:.300}", flush=True)
            failures += len(broken)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
