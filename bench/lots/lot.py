"""A lot's yield, its failures, and the capability of each parameter."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ...dsp.arrays import Reals
from ...dsp.errors import InputError
from ...dsp.metrics.capability import process_capability
from ...dsp.quantities import quantity
from ...instruments.settings import error_context
from ...sequences.core.point import Row
from .units import GUARD_STOP, Parameter, UnitTest, read_test, run_folders

_ENOUGH_UNITS = 30


@dataclass(frozen=True, eq=False)
class Lot:
    """`tests` are in the order of their times, and `left_out` has each other run's reason."""

    tests: list[UnitTest]
    left_out: dict[Path, str]
    golden: UnitTest | None = None

    @cached_property
    def units(self) -> list[list[UnitTest]]:
        """Each unit's tests, in the order of its last. A run with no serial number is a unit."""
        found: dict[object, list[UnitTest]] = {}
        for test in self.tests:
            name = test.serial_number or test.folder
            found[name] = [*found.pop(name, []), test]
        return list(found.values())

    @cached_property
    def parameters(self) -> list[Parameter]:
        finished = (test for test in self.tests if not test.stopped_by_guard)
        return list({each: None for test in finished for each in (*test.values, *test.misses)})

    def values(self, parameter: Parameter) -> Reals:
        """Return each unit's figure in its last test; NaN where it has none that can be trusted."""
        return np.array([tests[-1].values.get(parameter, np.nan) for tests in self.units])

    def golden_value(self, parameter: Parameter) -> float | None:
        return self.golden.values.get(parameter) if self.golden else None

    def summary(self) -> Row:
        """Return the counts and yields. An inconclusive unit has not passed."""
        first, last = (Counter(tests[at].verdict for tests in self.units) for at in (0, -1))
        count = len(self.units)
        return {
            "units": count,
            "runs": len(self.tests),
            "passed": last["pass"],
            "failed": last["fail"],
            "inconclusive": last["inconclusive"],
            "retested": sum(len(tests) > 1 for tests in self.units),
            "yield_pct": 100 * last["pass"] / count,
            "first_pass_yield_pct": 100 * first["pass"] / count,
        }

    def failures(self) -> list[Row]:
        """Return how many units each cause kept from passing at first, and still does at last."""
        first, last = (
            Counter(cause for tests in self.units for cause in causes(tests[at])) for at in (0, -1)
        )
        ranked = sorted(first | last, key=lambda cause: (-first[cause], -last[cause]))
        return [{"cause": each, "first_pass": first[each], "final": last[each]} for each in ranked]

    def statistics(self) -> list[Row]:
        """Return a row for each parameter."""
        rows = []
        for each in self.parameters:
            values = self.values(each)
            values, low = values[np.isfinite(values)], each.min
            if (
                low is None
                and (each.max or 0) > 0
                and quantity(each.figure).better == "nearer zero"
            ):
                low = -(each.max or 0)  # as the limit is judged
            row = {"name": parameter_name(each), **asdict(each), "unit": quantity(each.figure).unit}
            row |= {"count": values.size, **asdict(process_capability(values, low, each.max))}
            row["lowest"], row["highest"] = (
                (values.min(), values.max()) if values.size else (None,) * 2
            )
            rows.append(row | ({"golden": self.golden_value(each)} if self.golden else {}))
        return rows

    def warnings(self) -> list[str]:
        found = []
        if self.left_out:
            found.append(f"Runs left out of the figures: {len(self.left_out):,}. Each is listed.")
        if all(test.stopped_by_guard for test in self.tests):
            found.append("The guard stopped every run. Check the rig before you blame the units.")
        elif not self.parameters:
            found.append("The plan sets no limits, so there is nothing to judge the units by.")
        elif len(self.units) < _ENOUGH_UNITS:
            found.append(f"With under {_ENOUGH_UNITS} units the capability indices are rough.")
        if unnamed := sum(not test.serial_number for test in self.tests):
            found.append(f"Runs with no serial number, each counted as a unit: {unnamed:,}.")
        if len({test.simulated for test in self.tests}) > 1:
            found.append("Simulated runs are mixed with measured ones.")
        return found


def parameter_name(parameter: Parameter) -> str:
    """Return a parameter as a column's heading."""
    name = ": ".join(filter(None, [parameter.step, parameter.figure]))
    return f"{name} at {parameter.condition}" if parameter.condition else name


def causes(test: UnitTest) -> list[str]:
    """Return what kept a test from passing: each limit once, at whichever conditions."""
    found = [GUARD_STOP] if test.stopped_by_guard else []
    for parameter, verdict in test.misses.items():
        name = ": ".join(filter(None, [parameter.step, quantity(parameter.figure).label]))
        found.append(name if verdict == "fail" else f"{name} (inconclusive)")
    if not found and test.verdict != "pass":
        found.append(f"The run as a whole ({test.verdict})")
    return list(dict.fromkeys(found))


def load_lot(paths: Iterable[Path], golden: Path | None = None) -> Lot:
    """Read a lot. Its plan is the golden unit's, or else the one that most of the runs share."""
    tests, left_out = [], {}
    for folder in run_folders(paths):
        try:
            tests.append(read_test(folder))
        except InputError as error:
            left_out[folder] = str(error)
    if not tests:
        folder, reason = next(iter(left_out.items()))
        raise InputError(f"No run can be counted. {folder}, for one: {reason}")
    tests.sort(key=lambda test: (test.created, test.written_ns))
    plans, reference = Counter(test.plan for test in tests), None
    plan = plans.most_common(1)[0][0]
    if golden is not None:
        with error_context(f"--golden {golden}"):
            reference = read_test(golden)
            if reference.stopped_by_guard:
                raise InputError("The guard stopped it, so it has no figures. Name a finished run.")
            if reference.plan not in plans:
                raise InputError("It ran another plan than the lot. Test it with the lot's.")
        plan = reference.plan
    left_out |= {test.folder: "it ran another plan" for test in tests if test.plan != plan}
    return Lot([test for test in tests if test.plan == plan], left_out, reference)
