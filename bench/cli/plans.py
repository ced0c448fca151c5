"""What the commands that take a plan share: their arguments, and the table of points."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .common import print_table, printable

if TYPE_CHECKING:
    from ...sequences.sequence import Row

PlanName = Annotated[
    str, typer.Argument(metavar="PLAN", help="A TOML file, or built in: back-off, ber, demo.")
]
RigName = Annotated[
    str,
    typer.Option(
        "--rig",
        metavar="RIG",
        help="A TOML file, or a simulated rig: dvb-ka, dvb-ku, transponder, linear, soft-limiter, "
        "saleh, rapp.",
    ),
]
OUT_HELP = "A new folder for the results and the report."
_SHOWN_ROWS = 200
_SPELT = {"db": "dB", "dbm": "dBm", "hz": "Hz", "pct": "%", "esn0": "Es/N0", "ebn0": "Eb/N0"}
_SPELT |= {word: word.upper() for word in ("ibo", "obo", "psnr", "evm", "mer", "ber", "acpr")}


def figure_text(key: str, value: Any) -> str:
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    return f"{value:.2f}" if key.endswith(("_db", "_dbm", "_pct", "_deg")) else f"{value:.3g}"


def _heading(key: str) -> str:
    """Return a key as a narrow stack of words, with its unit last."""
    return "\n".join(_SPELT.get(word, word) for word in key.split("_"))


def _cell(row: "Row", key: str, *, swept: bool) -> str:
    value = row.get(f"target_{key}", row.get(key)) if swept else row.get(key)
    if swept and isinstance(value, float) and row.get("levelled") is not False:
        return f"{value:.10g}"
    if row.get(key) == 0 and row.get(f"{key}_high"):
        return f"<{row[f'{key}_high']:.1e}"  # no errors is a bound, not a zero
    if value is None and row.get("locked") is False and not swept:
        return "no lock"
    return f"{value:.1e}" if f"{key}_high" in row and value else figure_text(key, row.get(key))


def print_rows(rows: "Sequence[Row]", swept: Sequence[str], figures: Sequence[str]) -> None:
    """Print one table for each case, so that its name takes no column."""
    numbered = list(enumerate(rows))[:_SHOWN_ROWS]
    for case, group in itertools.groupby(numbered, lambda pair: pair[1].get("case")):
        shown = list(group)
        keys = [key for key in [*swept, *figures] if key != "case"]
        keys = [key for key in keys if any(row.get(key) is not None for _, row in shown)]
        print(printable(f"\n{case}" if case else ""))
        print_table(
            ["row", *map(_heading, keys)],
            ([n, *(_cell(row, key, swept=key in swept) for key in keys)] for n, row in shown),
        )
    if len(rows) > _SHOWN_ROWS:
        print(f"... and {len(rows) - _SHOWN_ROWS:,} more; --json lists them all.")
