"""How often an expanded uncertainty holds the truth, on benches with errors drawn at random."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))
from drawn_bench import SET_UPS, coverage_pct

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--benches", type=int, default=1000)
    benches = parser.parse_args().benches
    print("| Set-up | Figure | Held, % | RMS error over u |\n|---|---|---|---|")
    for set_up in SET_UPS:
        for key, (held_pct, spread) in coverage_pct(set_up, benches).items():
            print(f"| {set_up} | `{key}` | {held_pct:.1f} | {spread:.2f} |", flush=True)
