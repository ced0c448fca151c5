"""ampbench demo"""

import itertools
from pathlib import Path
from typing import Annotated

import typer

from .common import Json
from .plans import OUT_HELP
from .run import run


def demo(
    out: Annotated[Path | None, typer.Option(metavar="DIR", help=OUT_HELP)] = None,
    json: Json = False,
) -> None:
    """Measure 32APSK through a simulated satellite tube, and write a report."""
    folders = (Path("runs", f"demo-{number}") for number in itertools.count(1))
    run("demo", out or next(path for path in folders if not path.exists()), json=json)
