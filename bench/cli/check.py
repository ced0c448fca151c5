"""ampbench check"""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from .common import Json, print_json, print_table, printable, prints_aside, warn
from .plans import PlanName, RigName, print_rows

if TYPE_CHECKING:
    from ...instruments.path.chain import Port


def check(plan: PlanName, rig: RigName = "dvb-ka", json: Json = False) -> None:
    """Check a plan against a rig; list its points and the worst case at each port. RF stays off."""
    from ...instruments.rig.load import load_rig
    from ...instruments.rig.vouching import vouchers
    from ...instruments.settings import error_context
    from ...sequences.core.point import SILENT
    from ..runs.limits import describe
    from ..runs.plan import load_plan
    from ..runs.record import swept_keys
    from ..runs.uncertain import expected_budgets

    with prints_aside():
        loaded, bench = load_plan(plan), load_rig(rig)
        points, warnings = loaded.checked(bench)
    rows: list[dict[str, Any]] = []
    seen: dict[str, list[Port]] = {}
    for point in points:
        if point.input_dbm == SILENT:
            rows.append(point.keys | {"input_dbm": None, "peak_input_dbm": None, "searched": False})
            continue
        with error_context(loaded.file.name), error_context(describe(point.keys)), prints_aside():
            fit = bench.check(
                loaded.sequence.waveform(point),
                input_dbm=point.input_dbm,
                frequency_hz=point.frequency_hz or point.keys.get("frequency_hz"),
                span_hz=point.span_hz,
                searched=point.searched,
            )
        warnings += fit.warnings
        for port in fit.ports:
            seen.setdefault(port.name, []).append(port)
        peak_dbm = fit.input_dbm + fit.route.papr_db
        levels = {"input_dbm": round(fit.input_dbm, 9), "peak_input_dbm": peak_dbm}
        rows.append(point.keys | levels | {"searched": point.searched})
    ports = [_worst(cases) for cases in seen.values()]
    if not bench.about.hardware:
        ports = [port for port in ports if port["port"].startswith("amplifier input")]
    warnings = list(dict.fromkeys(warnings))
    warn(*warnings)
    calibrated = all(bench.calibrated(point.frequency_hz) for point in points)
    vouched = vouchers(bench, [point.frequency_hz for point in points])
    budgets = expected_budgets(bench, points)
    if json:
        found = {"points": rows, "ports": ports, "calibrated": calibrated, "warnings": warnings}
        found["budgets"] = [{"figure": key} | budget for key, budget in budgets.items()]
        print_json({"title": loaded.title, **found, "vouched": vouched and asdict(vouched)})
        return
    for row in (row for row in rows if row["input_dbm"] is not None):
        row["input_dbm"] = f"{'up to ' * row['searched']}{row['input_dbm']:.2f}"
    swept = swept_keys(points)
    print_rows(rows, swept, [*(["input_dbm"] * ("input_dbm" not in swept)), "peak_input_dbm"])
    print(f"\nThe worst case at each port{'' if calibrated else ' (levels are nominal)'}:")
    print_table(
        ["port", "mean\ndBm", "peak\ndBm", "rated\nmean", "rated\npeak", "margin\ndB"],
        ([name, *map(_level, levels)] for name, *levels in map(dict.values, ports)),
    )
    if vouched:
        print()
        for label, text in vouched.conditions(bench.chain).items():
            print(printable(f"{label}: {text}."))
    for key, budget in budgets.items():
        total = f"no total, for want of {', '.join(budget['missing'])}"
        if budget["expanded"] is not None:
            total = f"± {budget['expanded']:.3f} dB at k = 2, before the run's own scatter"
        print(printable(f"Uncertainty of {key} at the first point: {total}."))
    if bench.power.switching == "operator":
        print("\nThe run will ask the operator to switch the amplifier, so it needs a terminal.")
    kind = "rig" if bench.about.hardware else "simulated rig"
    count = f"{len(points)} point{'s' * (len(points) > 1)}"
    print(printable(f"\n{loaded.title}: {count}, fit to run on the {kind} {rig}."))


def _worst(cases: "list[Port]") -> dict[str, Any]:
    return {
        "port": cases[0].name,
        "mean_dbm": max(port.mean_dbm for port in cases),
        "peak_dbm": max(port.peak_dbm for port in cases),
        "max_mean_dbm": cases[0].ratings.max_input_dbm,
        "max_peak_dbm": cases[0].ratings.max_peak_input_dbm,
        "margin_db": min(port.margin_db for port in cases),
    }


def _level(value: float | None) -> str:
    return "-" if value is None or math.isinf(value) else f"{round(value, 2) + 0:.2f}"
