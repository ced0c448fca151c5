"""Labelled lines with marked points, for curves that are no plain column of the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...dsp.arrays import Reals
from ..blocks import Figure
from ..drawing import COLOURS, INK, RED
from .rows import spread

MOST_LINES = 2 * len(COLOURS)
_DASHES = ("-", "--", ":", "-.")
_MARKS = "oDs"


@dataclass(frozen=True, eq=False)
class Line:
    """`family` picks the colour and `kind` the dashes. Each of `marks` is a name and a place."""

    label: str
    x: Reals
    y: Reals
    family: int
    kind: int = 0
    marks: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)


def lines(
    title: str,
    caption: str,
    drawn: Sequence[Line],
    axis_labels: tuple[str, str],
    *,
    limits: Sequence[float] = (),
    least_span: float = 0.0,
) -> Figure | None:
    """Plot the lines that have data. `least_span` keeps a flat line from looking like a fault."""
    found = [line for line in drawn if np.isfinite(line.x + line.y).any()]
    shown = spread(found, MOST_LINES)
    if not shown:
        return None

    def draw(axes: Axes) -> None:
        names: dict[str, str] = {}
        for line in shown:
            colour, dashes = COLOURS[line.family % len(COLOURS)], _DASHES[line.kind % len(_DASHES)]
            dots = "." if line.x.size <= 20 or (len(shown) < 3 and line.x.size <= 60) else ""
            (curve,) = axes.plot(line.x, line.y, ls=dashes, marker=dots, color=colour, lw=1)
            if line.label:
                curve.set_label(line.label)
            for shape, (name, (x, y)) in zip(_MARKS, line.marks.items(), strict=False):
                if x is not None and y is not None:
                    axes.plot(x, y, shape, mfc="white", color=colour, ms=4.5, zorder=3)
                    names[name] = shape
        for name, shape in names.items():
            axes.plot([], [], shape, mfc="white", color=INK, ms=4.5, label=name)
        for index, bound in enumerate(limits):
            level = axes.axhline(bound, color=RED, linestyle="--", linewidth=0.9)
            if not index:
                level.set_label("Limit")
        low, high = axes.get_ylim()
        if high - low < least_span:
            axes.set_ylim((low + high - least_span) / 2, (low + high + least_span) / 2)
        axes.set(xlabel=axis_labels[0], ylabel=axis_labels[1])

    left_out = f" {len(shown)} of {len(found)} curves are drawn." * (len(shown) < len(found))
    return Figure(title, caption + left_out, draw)
