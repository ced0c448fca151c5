"""What a release offers to programs, as plain data that a later release can be held to.

With a release's own code on the path, `python tests/support/released.py DIR [PLAN…]` records
it, with the rows of those built-in plans which no earlier release has recorded.
"""

import ast
import dataclasses
import importlib
import inspect
import io
import json
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import typer

import ampbench.bench
from ampbench.bench import analyze, cli, run
from ampbench.instruments import load_rig
from ampbench.instruments.emulators import Rack
from ampbench.sequences import Stepped

# In order, in one folder: later lines read what earlier ones wrote.
SCRIPT = """
generate --constellation 16qam --symbol-rate 1M --sps 4 --symbols 3000 --out in.sigmf-meta
generate --modcod qpsk-1/2-short --symbol-rate 1M --frames 4 --out frames.sigmf-meta
info in.sigmf-meta
analyze in.sigmf-meta
analyze frames.sigmf-meta --dvbs2
constellation
constellation 8psk --psnr-db 10 --rate-bits 2
constellation 8psk qpsk
design gray-apsk --order 16 --rings 2 --out gray.json
design two-radii --order 8 --z 2 --out radii.json
reproduce --list
init new
check plan.toml
run plan.toml --rig saleh --out first
run cw --out second
report second
report first second --out both
fit first --model saleh --out model.json
apply model.json --input in.sigmf-meta --out predicted.sigmf-meta
analyze predicted.sigmf-meta --sent in.sigmf-meta
analyze in.sigmf-meta --all
export stored/sample.json --out table.csv
lot stored/run --out lot
doctor rack.toml
off rack.toml
calibrate rack.toml --yes --symbol-rate 1M --out calibration.json
"""
PLAN = """
signal = { constellation = "16qam", symbols = 2048 }
sweep = { ibo_db = 9, esn0_db = 25 }
limits = { mer_db = { min = 10 } }
store = { captures = true }
"""


def arguments(function):
    """Return each argument's name, kind and default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in's
        return []
    return [[p.name, p.kind.name, _default(p.default)] for p in parameters]


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if isinstance(value, str | int | float | tuple | None) else "an object"


def members(cls):
    """Return a class's public members: the arguments of each method, and None for the others."""
    found = {}
    for base in reversed(cls.__mro__):
        if not base.__module__.startswith("ampbench"):
            continue
        source = ast.parse(textwrap.dedent(inspect.getsource(base)))
        assigned = [
            node.attr
            for node in ast.walk(source)
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if isinstance(node.value, ast.Name) and node.value.id == "self"
        ]
        found |= dict.fromkeys([*inspect.get_annotations(base), *assigned, *vars(base)])
    for name in found:
        if inspect.isroutine(inspect.getattr_static(cls, name, None)):
            method = getattr(cls, name)
            found[name] = arguments(method) if callable(method) else None
    hidden = [name for name in found if name.startswith(("_", "model_")) and name != "__call__"]
    return {name: found[name] for name in sorted(found) if name not in hidden}


def api_names(page):
    rows = re.findall(r"^\| `(ampbench[\w.]+)` \|([^|]*)", page.read_text("utf-8"), re.M)
    return [f"{module}.{name}" for module, names in rows for name in re.findall(r"`(\w+)`", names)]


def describe(name):
    module, _, attribute = name.rpartition(".")
    thing = getattr(importlib.import_module(module), attribute)
    found = {"arguments": arguments(thing)}
    if inspect.isclass(thing):
        found |= {
            "members": members(thing),
            "abstract": sorted(getattr(thing, "__abstractmethods__", ())),
        }
        if dataclasses.is_dataclass(thing):
            found["fields"] = [field.name for field in dataclasses.fields(thing)]
    return found


def handed_out():
    """Return the members of objects that the API gives to a program, though it lists no class."""
    rig = load_rig("saleh")
    stored = Path(__file__).parents[1] / "stored/1/run/points/0/capture.sigmf-meta"
    grid = Stepped.settings_model.model_validate({"sweep": {"ibo_db": 6}}).sweep
    things = {f"Rig.{part}": getattr(rig, part) for part in ("levels", "about", "guard", "power")}
    things |= {"analyze()": analyze(stored), "Stepped.settings.sweep": grid}
    things |= {"Stepped.drives()": grid.drives()[0]}
    return {name: {"members": members(type(thing))} for name, thing in things.items()}


def commands():
    """Return each command's options and arguments."""

    def walk(command, path):
        for name, inner in getattr(command, "commands", {}).items():
            yield from walk(inner, f"{path} {name}")
        found, position = {}, 0
        for p in command.params:
            positional = p.param_type_name == "argument"
            position += positional
            for flag in [f"argument {position}"] if positional else [*p.opts, *p.secondary_opts]:
                default = p.default if isinstance(p.default, str | int | float) else None
                found[flag] = {"required": p.required, "default": default}
        yield path, found

    return dict(walk(typer.main.get_command(cli._app(cli.COMMANDS)), "ampbench"))


def key_paths(value, path=""):
    """Yield the path of every key in a JSON value."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}{key}"
            yield from key_paths(inner, f"{path}{key}/")
    elif isinstance(value, list):
        for inner in value:
            yield from key_paths(inner, path)


def json_keys():
    """Run the script in the present folder, and return the keys that each line prints."""
    found = {}
    Path("plan.toml").write_text(PLAN)
    shutil.copytree(Path(__file__).parents[1] / "stored/2", "stored")
    with Rack("rs") as rack, patch("ampbench.reports.write_report", lambda *_, **__: ()):
        rack.bypass(True)
        Path("rack.toml").write_text(rack.rig_text())
        for line in SCRIPT.strip().splitlines():
            with redirect_stdout(io.StringIO()) as out:
                assert cli.main([*shlex.split(line), "--json"]) == 0, line
            found[line] = sorted(set(key_paths(json.loads(out.getvalue()))))
    return found


def rows(plan):
    """Return a built-in plan's rows by column, its summary and its verdict."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        table = run(plan)
    columns = json.loads(table.to_json(orient="columns", double_precision=15))
    columns = {key: list(map(_rounded, values.values())) for key, values in columns.items()}
    return {
        "columns": columns,
        "summary": table.attrs["summary"],
        "verdict": table.attrs["verdict"],
    }


def _rounded(value):
    return float(f"{value:.7g}") if isinstance(value, float) else value


def _write(path, content):
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    page = Path(ampbench.bench.__file__).parents[1] / "docs/api.md"
    _write(folder / "api.json", {name: describe(name) for name in api_names(page)} | handed_out())
    _write(folder / "commands.json", commands())
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        _write(folder / "json_keys.json", json_keys())
    _write(folder / "rows.json", {plan: rows(plan) for plan in sys.argv[2:]})
