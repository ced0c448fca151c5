"""The options of every command that can spread its work."""

from typing import Annotated

import typer

from .common import count_option

Workers = Annotated[int, count_option("How many processes share the work.")]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", help="Share the work over a Dask cluster, as in tcp://HOST:PORT."
    ),
]
