"""ampbench check"""

from typing import Any

from .common import Json, print_json, printable, warn
from .plans import PlanName, RigName, print_rows


def check(plan: PlanName, rig: RigName = "dvb-ka", json: Json = False) -> None:
    """Check a plan against a rig, and list its points and their levels. Nothing is turned on."""
    from ...instruments.rig_file import load_rig
    from ..plan import load_plan
    from ..runner import swept_keys

    loaded, bench = load_plan(plan), load_rig(rig)
    points = loaded.points(bench)
    rows: list[dict[str, Any]] = []
    for point in points:
        peak_dbm = None
        if not point.searched:
            peak_dbm = point.input_dbm + bench.guard.papr_db(loaded.sequence.waveform(point))
        levels = {"input_dbm": round(point.input_dbm, 9), "peak_input_dbm": peak_dbm}
        rows.append(point.keys | levels | {"searched": point.searched})
    warnings = loaded.warnings(points)
    warn(*warnings)
    if json:
        print_json({"title": loaded.title, "points": rows, "warnings": warnings})
        return
    for row in rows:
        row["input_dbm"] = f"{'up to ' * row['searched']}{row['input_dbm']:.2f}"
    swept = swept_keys(points)
    print_rows(rows, swept, [*(["input_dbm"] * ("input_dbm" not in swept)), "peak_input_dbm"])
    kind = "simulated rig" if bench.about.simulated else "rig"
    count = f"{len(points)} point{'s' * (len(points) > 1)}"
    print(printable(f"\n{loaded.title}: {count}, fit to run on the {kind} {rig}."))
