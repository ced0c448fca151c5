"""The layers, and the packaging that follows them."""

import ast
import doctest
import graphlib
import importlib
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
MAY_IMPORT = {
    "bench": {"reports", "sequences", "instruments", "dsp"},
    "reports": {"dsp"},
    "sequences": {"instruments", "dsp"},
    "instruments": {"dsp"},
    "dsp": set(),
}
HOME = {"matplotlib": "reports", "jinja2": "reports", "typst": "reports"}
HOME |= {"typer": "bench", "rich": "bench", "sigmf": "instruments", "h5py": "instruments"}
HOME |= {"aiohttp": "bench", "GTC": "sequences"}
FOR_DSP = {"numpy", "scipy", "numba", "llvmlite", *sys.stdlib_module_names}
SOURCES = [path.relative_to(ROOT) for top in MAY_IMPORT for path in (ROOT / top).rglob("*.py")]


def forbidden_imports(path, text):
    layer = path.parts[0]
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*path.parts[: -node.level], *(node.module or "").split(".")]
            for alias in node.names:
                target = next(part for part in [*base, alias.name] if part)
                if target != layer and target not in MAY_IMPORT[layer]:
                    yield target
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names = [node.module] if hasattr(node, "module") else [a.name for a in node.names]
            for top in (name.split(".")[0] for name in names):
                foreign = top not in FOR_DSP
                misplaced = top == "ampbench" or HOME.get(top, layer) != layer
                if misplaced or (layer == "dsp" and foreign):
                    yield top


def test_imports_point_down_the_layers():
    found = {str(p): list(forbidden_imports(p, (ROOT / p).read_text("utf-8"))) for p in SOURCES}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "line",
    ["from ...bench import x", "from ... import reports", "import pandas", "import ampbench"],
)
def test_the_layer_check_notices_a_breach(line):
    assert list(forbidden_imports(Path("dsp/metrics/a.py"), line))


def imports_among(package):
    """Return the parts of a package that each of its modules and sub-packages imports."""
    depth, graph = len(package), {}
    for path in SOURCES:
        # An __init__ only hands on its parts' names; that of dsp.fec those of DVB-S2 too, lazily.
        hands_on = path in (Path(*package, "__init__.py"), Path("dsp/fec/__init__.py"))
        if path.parts[:depth] != package or hands_on:
            continue
        own = path.parts[depth].removesuffix(".py")
        for node in ast.walk(ast.parse((ROOT / path).read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = [*path.parts[: -node.level], *filter(None, (node.module or "").split("."))]
                for target in ((*base, alias.name) for alias in node.names):
                    if target[:depth] == package and target[depth] != own:
                        graph.setdefault(own, set()).add(target[depth])
    return graph


@pytest.mark.parametrize(
    ("package", "user", "used"), [("dsp", "dvbs2", "fec"), ("dsp/receive", "blind", "sync")]
)
def test_the_parts_of_dsp_import_in_no_circle(package, user, used):
    graph = imports_among(Path(package).parts)
    graphlib.TopologicalSorter(graph).prepare()
    graph.setdefault(used, set()).add(user)
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {".".join(["ampbench", *path.parts[:-1]]) for path in SOURCES}


@pytest.mark.parametrize(
    "path", sorted(p for p in SOURCES if ">>> " in (ROOT / p).read_text("utf-8")), ids=str
)
def test_docstring_examples(path):
    name = ".".join(["ampbench", *path.with_suffix("").parts]).removesuffix(".__init__")
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted and not failed
