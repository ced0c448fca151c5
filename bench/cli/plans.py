"""What the commands that take a plan share: their arguments, and the table of points."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .common import print_fields, print_table, printable

if TYPE_CHECKING:
    from ...sequences.core.point import Row

PlanName = Annotated[
    str,
    typer.Argument(
        metavar="PLAN",
        help="A TOML file, or built in: datasheet, cw, gain, two-tone, npr, mask, max-output, ber, "
        "soak, response, pulse, harmonics, spurious, noise, buc, pulsed-gan, back-off, "
        "total-degradation, wavelet, demo.",
    ),
]
RigName = Annotated[
    str,
    typer.Option(
        "--rig",
        metavar="RIG",
        help="A TOML file, or a simulated rig: dvb-ka, dvb-ku, transponder, linear, soft-limiter, "
        "saleh, rapp, buc, pulsed-gan.",
    ),
]
OUT_HELP = "A new folder for the results and the report."
_SHOWN_ROWS = 200
_MOST_COLUMNS = 7
_MOST_UNCERTAIN_COLUMNS = 4  # each with its ±, in 80 characters


def _heading(key: str) -> str:
    """Return a key as a narrow stack of words, with its unit last."""
    from ...dsp.quantities import quantity, spelt_words

    if "/" in (found := quantity(key)).unit and found.meaning:  # its key spells the unit out
        return "\n".join([*found.label.split(), found.unit])
    return "\n".join(spelt_words(key))


def _name(row: "Row") -> str:
    return ": ".join(str(row[key]) for key in ("step", "case") if row.get(key))


def print_rows(rows: "Sequence[Row]", swept: Sequence[str], figures: Sequence[str]) -> None:
    """Print one table for each case, so that its name takes no column."""
    from ..runs.texts import cell_text

    numbered = [pair for pair in enumerate(rows) if not pair[1].get("skipped")][:_SHOWN_ROWS]
    for case, group in itertools.groupby(numbered, lambda pair: _name(pair[1])):
        shown = list(group)
        keys = [key for key in [*swept, *figures] if key not in ("step", "case")]
        keys = [key for key in keys if any(row.get(key) is not None for _, row in shown)]
        print(printable(f"\n{case}" if case else ""))
        print_table(
            ["row", *map(_heading, keys)],
            ([n, *(cell_text(row, key, swept=key in swept) for key in keys)] for n, row in shown),
        )
    if len(rows) > _SHOWN_ROWS:
        print(f"... and {len(rows) - _SHOWN_ROWS:,} more; --json lists them all.")


def print_summary(summary: Mapping[str, Any], name: str = "") -> None:
    """Print the figures over all rows: a list for one sweep, and tables for several."""
    from ...dsp.quantities import is_annotation
    from ..runs.texts import uncertain_text

    for step, own in summary.get("steps", {}).items():
        print_summary(own, step)
    groups = summary.get("groups", [summary])[:_SHOWN_ROWS]
    keys = [
        key
        for key in dict.fromkeys(key for group in groups for key in group)
        if not is_annotation(key) and not key.endswith("points")
        if any(isinstance(group.get(key), str | int | float) for group in groups)
    ]
    if not keys:
        return
    print(printable(f"\n{name}" if name else ""))
    if len(groups) == 1:
        print_fields((key, uncertain_text(groups[0], key)) for key in keys)
        return
    wide = any("±" in uncertain_text(group, key) for group in groups for key in keys)
    columns = _MOST_UNCERTAIN_COLUMNS if wide else _MOST_COLUMNS
    for start in range(0, len(keys), columns):
        shown = keys[start : start + columns]
        lines = [[n, *(uncertain_text(g, k) for k in shown)] for n, g in enumerate(groups, 1)]
        print(end="\n" * bool(start))
        print_table(["", *map(_heading, shown)], lines)


def print_limits(limits: Sequence[Mapping[str, Any]]) -> None:
    """Print a line for each limit, with its worst figure."""
    from ..runs.texts import limit_text

    print(end="\n" * bool(limits))
    for limit in limits:
        print(printable(limit_text(limit)))


def verdict_text(verdict: str, limits: Sequence[object]) -> str:
    """Return a run's verdict for the terminal. With no limits, nothing has passed."""
    return (
        "Measured (the plan sets no limits)"
        if verdict == "pass" and not limits
        else verdict.upper()
    )
