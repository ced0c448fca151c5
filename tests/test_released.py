"""Programs written against a release keep working. released/ has a folder for each."""

import json
import math
from pathlib import Path

import pytest
import released

RELEASES = sorted(Path(__file__).with_name("released").iterdir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
TOLERANCE_DB = 0.05
# Below these, a figure is the rounding of single precision and not the amplifier's.
NUMERICAL_FLOORS = {"_dbc": -100, "iq_offset_db": -100}
# These lie near zero, where a ratio means nothing: 0.05 dB of imbalance is 0.33 degrees.
NEAR_ZERO = {"quadrature_error_deg": 0.03, "offset_hz": 0.1}
# It was taken past saturation. tests/bench/runs/test_verdicts.py holds the right value.
CORRECTED = ("worst_am_pm_",)
# A modulated step of a datasheet left these empty.
NEWLY_MEASURED = ("dc_power_w", "efficiency_pct", "pae_pct")


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def broken_calls(old, new):
    """Yield the ways in which a call that fitted the old arguments may not fit the new."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind in POSITIONAL and (now[name][0] != place or now[name][1] not in POSITIONAL):
            yield f"{name} has moved"
        elif kind != "POSITIONAL_ONLY" and now[name][1] == "POSITIONAL_ONLY":
            yield f"{name} has lost its name"
        elif default not in ("required", now[name][2]):
            yield f"{name} has another default"
    for name, kind, default in new:
        if default == "required" and not kind.startswith("VAR") and name not in [a[0] for a in old]:
            yield f"{name} is newly required"


def breaks(old, new):
    yield from broken_calls(old.get("arguments", []), new.get("arguments", []))
    for name, arguments in old.get("members", {}).items():
        if name not in new["members"]:
            yield f"{name} is gone"
        elif arguments is not None:
            yield from (f"{name}: {x}" for x in broken_calls(arguments, new["members"][name] or []))
    for name in set(new.get("abstract", ())) - set(old.get("abstract", ())):
        yield f"a subclass must now define {name}"
    for name in set(old.get("fields", ())) - set(new.get("fields", ())):
        yield f"{name} is no longer a field"


@each_release
def test_every_name_keeps_its_arguments_and_members(release):
    handed_out = released.handed_out()
    found = {
        name: list(breaks(old, handed_out.get(name) or released.describe(name)))
        for name, old in recorded(release, "api").items()
    }
    assert {name: faults for name, faults in found.items() if faults} == {}


@pytest.mark.parametrize(
    "changed",
    [
        lambda a, *, c=2: 0,
        lambda b, a, *, c=2: 0,
        lambda a, b=1, *, c=3: 0,
        lambda a, b=1, *, c=2, d: 0,
    ],
)
def test_the_check_of_arguments_notices_a_break(changed):
    old = released.arguments(lambda a, b=1, *, c=2: 0)
    assert list(broken_calls(old, released.arguments(changed)))
    assert not list(broken_calls(old, released.arguments(lambda a, b=1, c=2, d=3: 0)))


@each_release
def test_every_command_keeps_its_options(release):
    now = released.commands()
    for command, options in recorded(release, "commands").items():
        for flag, old in options.items():
            assert old["required"] or now[command][flag] == old, (command, flag)
        required = {flag for flag, new in now[command].items() if new["required"]}
        assert options.keys() <= now[command].keys() and required <= options.keys(), command


def test_every_command_keeps_its_json_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    now = released.json_keys()
    lost = {
        (release.name, line): set(keys) - set(now[line])
        for release in RELEASES
        for line, keys in recorded(release, "json_keys").items()
    }
    assert {line: keys for line, keys in lost.items() if keys} == {}


def same(key, old, new):
    """Say whether a figure is within 0.05 dB of what it was, as a level or as a ratio."""
    if isinstance(old, dict):
        return all(name in new and same(name, value, new[name]) for name, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(same(key, *pair) for pair in zip(old, new, strict=True))
    if key.startswith(CORRECTED):
        return True
    if old is None and key in NEWLY_MEASURED:
        return True
    if isinstance(old, bool | str | None) or new is None:
        return old == new
    if any(key.endswith(end) and max(old, new) < floor for end, floor in NUMERICAL_FLOORS.items()):
        return True
    if "_db" in key:
        return abs(new - old) <= TOLERANCE_DB
    return math.isclose(
        new, old, rel_tol=10 ** (TOLERANCE_DB / 20) - 1, abs_tol=NEAR_ZERO.get(key, 1e-9)
    )


@pytest.mark.parametrize(
    ("release", "plan"),
    [(release, plan) for release in RELEASES for plan in recorded(release, "rows")],
    ids=lambda value: getattr(value, "name", value),
)
@pytest.mark.long
def test_a_built_in_plan_gives_the_rows_that_it_gave(release, plan):
    old, new = recorded(release, "rows")[plan], released.rows(plan)
    if plan == "mask":  # its last margin of -0.4 dB lies within the scatter of the data
        old["columns"]["verdict"][-1] = old["verdict"] = "inconclusive"
    if plan == "total-degradation":
        # A block's symbols follow the processor's rounding, and so does their mean, 72 dB down:
        # 619c716 itself gives -72.23 dB on one processor and -72.53 dB on another.
        for row, method in enumerate(old["columns"]["predistortion"]):
            if method == "block":
                old["columns"]["iq_offset_db"][row] = new["columns"]["iq_offset_db"][row]
                assert new["columns"]["iq_offset_db"][row] < -70
        # So does one twin's fit. With another BLAS kernel, 619c716 gives -61.374 dB for -61.938.
        if same("twin_nmse_db", -61.374, new["columns"]["twin_nmse_db"][11]):
            old["columns"]["twin_nmse_db"][11] = -61.374
    changed = {
        key: (values, new["columns"].get(key))
        for key, values in old["columns"].items()
        if key not in new["columns"] or not same(key, values, new["columns"][key])
    }
    assert changed == {}
    assert same("summary", old["summary"], new["summary"]) and new["verdict"] == old["verdict"]
