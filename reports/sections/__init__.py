"""The body of a report, chosen by the kind of its document.

A section is a function from a `Document` to blocks. `front` gives it the usual opening, and
`parts` the usual tables. To add one, write its file and name it in `_SECTIONS`.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ..blocks import Block
from ..document import Document
from ..plots.rows import column
from ..quantities import TARGET
from .analysis import analysis
from .generic import generic
from .sweep import sweep

_SECTIONS: dict[str, Callable[[Document], Iterable[Block]]] = {
    "analysis": analysis,
    "sweep": sweep,
}


def blocks(document: Document) -> list[Block]:
    """Return the report. A kind with no section of its own gets tables and plots of its rows."""
    return list(_SECTIONS.get(document.kind, generic)(_as_planned(document)))


def _as_planned(document: Document) -> Document:
    """Make `swept` name the planned levels, since measured ones never repeat exactly.

    A row holds the measured level under the swept key, and the planned one under `target_`.
    """
    points, swept = list(document.points), list(document.swept)
    for index, key in enumerate(swept):
        planned = column(points, TARGET + key)
        if np.isnan(planned).all():
            continue
        if np.allclose(planned, column(points, key), rtol=0, atol=0.005):  # they would print alike
            points = [replace(p, row={**p.row, key: p.row[TARGET + key]}) for p in points]
        else:
            swept[index] = TARGET + key
    return replace(document, points=points, swept=swept)
