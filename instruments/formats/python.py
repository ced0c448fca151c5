"""A lab's own code: a file that a plan or a rig names, or a package. Reading one runs it."""

import hashlib
import inspect
import sys
from functools import cache
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from .files import reading

T = TypeVar("T")


def subclasses_in(path: Path, base: type[T]) -> list[type[T]]:
    """Run a file; return the subclasses of `base` that it defines, less any that it extends."""
    with reading(path) as file:
        source = file.read()
    module = ModuleType(f"ampbench_lab_{hashlib.sha256(source).hexdigest()[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses and pydantic look a class's module up
    exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    found = [
        value
        for value in vars(module).values()
        if inspect.isclass(value) and issubclass(value, base)
        if value.__module__ == module.__name__
    ]
    return [one for one in found if not any(one in other.__mro__[1:] for other in found)]


def installed(kind: str) -> dict[str, metadata.EntryPoint]:
    """Return by name what other packages offer under the entry point "ampbench.KIND"."""
    points = _entry_points(tuple(sys.path))
    return {point.name.lower(): point for point in points if point.group == f"ampbench.{kind}"}


@cache
def _entry_points(path: tuple[str, ...]) -> list[metadata.EntryPoint]:
    """Reading every package's metadata is slow, so it is done once for each search path."""
    found = metadata.entry_points()
    ours = (group for group in found.groups if group.startswith("ampbench."))
    return [point for group in ours for point in found.select(group=group)]
