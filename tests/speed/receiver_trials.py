"""The receiver's lock trials: python tests/speed/receiver_trials.py [--trials N] [NAME ...]"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from trials import NAMES, constellation_of, esn0_for_ber, trial


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--blind", action="store_true", help="give no rate and no roll-off")
    options = parser.parse_args()
    print("| constellation | Es/N0, dB | passed | worst MER shortfall, dB | most dropped, % |")
    print("|---|---|---|---|---|")
    missed = False
    for name in options.names:
        constellation = constellation_of(name)
        esn0_db, locks, passed = esn0_for_ber(constellation), [(0.0, 0.0)], 0
        for number in range(options.trials):
            seed = [number, *name.encode()]
            result = trial(constellation, esn0_db, seed, blind=options.blind)
            locks += [] if isinstance(result, str) else [result]
            if isinstance(result, str) or result[0] > 1 or result[1] > 0.01:
                print(f"{name}, trial {number}: {result}", file=sys.stderr)
            else:
                passed += 1
        shortfall_db, dropped = map(max, zip(*locks, strict=True))
        print(
            f"| {name} | {esn0_db:.1f} | {passed} of {options.trials} | {shortfall_db:.2f} "
            f"| {100 * dropped:.2f} |",
            flush=True,
        )
        missed |= passed < 0.99 * options.trials
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
