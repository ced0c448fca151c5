"""What every command shares: exit statuses, options and output. Quick to import."""

import json
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, redirect_stdout
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from rich.console import Console


class Status(IntEnum):
    """Exit statuses. A signal gives 128 plus its number."""

    DONE = 0
    NOT_MET = 1  # it ran, but a limit was missed or inconclusive, or nothing locked
    BAD_INPUT = 2
    INSTRUMENT_FAULT = 3
    BUG = 70


def number(text: str | float) -> float:
    """Parse an option such as 2.4e9, 2.4G or 2.4 GHz."""
    from ...dsp.errors import InputError
    from ...instruments.formats.text import parse_number

    try:
        return parse_number(str(text))
    except InputError as error:
        raise typer.BadParameter(str(error)) from error


def whole_number(text: str | int) -> int:
    """Parse a count such as 65536, 1e6 or 40k."""
    digits = str(text).strip()
    if digits.isdecimal() and len(digits) < 40:
        return int(digits)  # a long seed would lose digits as a float
    value = number(text)
    if value < 0 or not value.is_integer():
        raise typer.BadParameter(f"{text!r} is not a count. Give a whole number, 0 or more.")
    return int(value)


def number_option(metavar: str, help: str) -> Any:
    """Declare an option that takes any number. One in DB or DBM may be followed by that unit."""
    unit = {"DB": "dbc?", "DBM": "dbm"}.get(metavar)

    def level(text: str | float) -> float:
        digits = re.sub(rf"\s*{unit}\s*$", "", str(text), flags=re.IGNORECASE)
        if digits.rstrip()[-1:].isalpha():
            raise typer.BadParameter(f"{text!r} is no number in this unit. Write it like -12.5.")
        return number(digits)

    return typer.Option(parser=level if unit else number, metavar=metavar, help=help)


def count_option(help: str) -> Any:
    """Declare an option that takes a whole number."""
    return typer.Option(parser=whole_number, metavar="N", help=help)


Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]

Format = Annotated[
    str | None,
    typer.Option(
        "--format",
        metavar="NAME",
        help="How to read the file, where its name does not say: cf32, cf64, ci16, ci16_be, ci8, "
        "cu8, rf32, wav, csv, iqw-pairs, iqw-blocks, hex-iq ...",
    ),
]
Variable = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The array to read from a .mat, .h5 or .npz file."),
]
SampleRate = Annotated[
    float | None, number_option("HZ", "The sample rate, if the file has none or a wrong one.")
]
Start = Annotated[int, count_option("The first sample to read, counting from 0.")]
Count = Annotated[int | None, count_option("How many samples to read; by default, to the end.")]
Channel = Annotated[int | None, count_option("Read only this channel, counting from 1.")]


def check_distinct(*files: tuple[str, str | Path | None]) -> None:
    """Refuse two options that name one file, for the output would destroy the other."""
    seen: dict[str, str] = {}
    for option, path in files:
        if (
            path is not None
            and (first := seen.setdefault(os.path.realpath(path), option)) != option
        ):
            raise typer.BadParameter(
                f"it is the same file as {first}. Name another.", param_hint=option
            )


def print_json(value: Mapping[str, Any]) -> None:
    """Print one JSON object, with null for each figure that is not finite."""
    from ..plain import plain

    print(json.dumps(plain(value), allow_nan=False))


def prints_aside() -> AbstractContextManager[object]:
    """Send what a lab's own sequence, driver or interlock prints to standard error."""
    return redirect_stdout(sys.stderr)


def printable(text: object) -> str:
    """Return text with its control characters spelt out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def warn(*messages: object) -> None:
    """Print warnings on standard error."""
    for message in messages:
        print(f"Warning: {printable(message)}", file=sys.stderr)


def console(*, stderr: bool = False) -> "Console":
    """Return a Rich console that prints text as it is, with no markup."""
    from rich.console import Console

    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def print_fields(fields: Iterable[tuple[str, object]]) -> None:
    """Print labels and values in two columns, leaving out each value that is None."""
    shown = [(label, value) for label, value in fields if value is not None]
    width = max(len(label) for label, _ in shown)
    for label, value in shown:
        print(f"{label:<{width}}  {printable(value)}")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table that wraps to the terminal."""
    from rich import box
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    terminal = console()
    unwrapped = terminal.measure(table, options=terminal.options.update_width(sys.maxsize))
    if unwrapped.maximum > terminal.width:
        table.padding = (0, 1, 0, 0)  # narrower gaps read better than a broken word
    terminal.print(table)


def with_prefix(value: float | None, unit: str, digits: int = 9) -> str | None:
    """Return 2400000000 as "2.4 GHz", and None as it is."""
    from ...dsp import quantities

    return None if value is None else quantities.with_prefix(value, unit, digits)
