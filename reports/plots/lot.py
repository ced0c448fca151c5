"""A lot's Pareto chart, and each parameter's histogram and run chart."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ...dsp.arrays import Reals
from ...dsp.quantities import quantity
from ..blocks import Figure
from ..drawing import COLOURS, GREY, RED
from ..formatting import Row, shorten

_MOST_CAUSES = 12


def pareto(failures: Sequence[Row]) -> Figure | None:
    """Plot the causes of failure, the commonest at the top."""
    shown = failures[:_MOST_CAUSES]
    if not shown:
        return None

    def draw(axes: Axes) -> None:
        places = -np.arange(len(shown))
        for shift, key, label in (0, "first_pass", "First test"), (-0.25, "final", "Last test"):
            colour = COLOURS[shift < 0]
            axes.barh(places + shift, [row[key] for row in shown], 0.25, color=colour)
            axes.plot([], [], color=colour, linewidth=4, label=label)
        for place, row in zip(places, shown, strict=True):
            text = " " + shorten(row["cause"], 90)
            axes.text(0, place + 0.17, text, verticalalignment="bottom")
        axes.set(yticks=[], ylim=(places[-1] - 0.5, 0.65))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="Units")

    caption = "A unit counts once under each limit that it missed."
    return Figure("Failures by cause", caption, draw, (7.15, 0.9 + 0.36 * len(shown)))


def histogram(title: str, row: Row, values: Reals) -> Figure:
    """Plot how a parameter is spread between its limits."""
    found = values[np.isfinite(values)]

    def draw(axes: Axes) -> None:
        spread = np.ptp(found) > 1e-9 * np.abs(found).max()
        bins = min(max(round(np.sqrt(found.size)), 5), 40) if spread else 1
        ends = None if spread else (found[0] - 0.01, found[0] + 0.01)
        shown = np.ptp([found.min(), found.max(), *(value for _, value, _ in _marks(row))])
        thin = np.ptp(found) < shown * bins / 100  # a white edge would hide such bars
        edge, width = (COLOURS[0], 0.8) if thin else ("white", 0.4)
        axes.hist(found, bins, range=ends, color=COLOURS[0], edgecolor=edge, linewidth=width)
        for label, value, colour in _marks(row):
            _label(axes.axvline(value, color=colour, linestyle="--", linewidth=0.9), label)
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel=quantity(row["figure"]).axis, ylabel="Units")

    return Figure(title, "Each unit's last test.", draw, (3.5, 2.0))


def run_chart(row: Row, values: Reals) -> Figure:
    """Plot a parameter in the order of test, from any golden unit's value."""
    golden, declared = row.get("golden"), quantity(row["figure"])

    def draw(axes: Axes) -> None:
        dots = "." if values.size <= 200 else ""
        places = np.flatnonzero(np.isfinite(values))  # a value between two gaps would not show
        shown = values[places] - (golden or 0)
        axes.plot(places + 1, shown, marker=dots, color=COLOURS[0], linewidth=0.7)
        for label, value, colour in _marks(row):
            level = value - (golden or 0)
            _label(axes.axhline(level, color=colour, linestyle="--", linewidth=0.9), label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        from_golden = f"From the golden unit ({declared.unit.replace('dBm', 'dB') or 'count'})"
        axes.set(xlabel="Unit", ylabel=declared.axis if golden is None else from_golden)

    return Figure("In order of test", "A drift parts Ppk from Cpk.", draw, (3.5, 2.0))


def _marks(row: Row) -> list[tuple[str, float, str]]:
    limits = [row[side] for side in ("min", "max") if row[side] is not None]
    marks = [("" if n else "Limit", bound, RED) for n, bound in enumerate(limits)]
    return [*marks, ("Golden", row["golden"], GREY)] if row.get("golden") is not None else marks


def _label(line: Line2D, label: str) -> None:
    if label:
        line.set_label(label)
