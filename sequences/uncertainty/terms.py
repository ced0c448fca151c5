"""The terms of a budget, and their combination by GTC, the GUM Tree Calculator.

An error here is what is reported less what is true. Its estimate is 0. A figure's error is a sum
of the errors of its terms, so a term that two readings share cancels in their difference.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

from GTC import reporting, uncertainty, ureal

from ..core.point import Row

COVERAGE_FACTOR = 2.0
Error = Any  # one of GTC's uncertain numbers, or a plain 0
Distribution = Literal["normal", "normal, k = 2", "rectangular", "U-shaped"]
_DIVISORS = {"normal": 1.0, "normal, k = 2": 2.0, "rectangular": 3**0.5, "U-shaped": 2**0.5}
_CANCELLED = 1e-9


@dataclass(frozen=True)
class Term:
    """One cause of error. One with no `size` is missing, and `keys` says what would state it."""

    name: str
    size: float | None
    distribution: Distribution
    keys: tuple[str, ...] = ()
    unit: str = "dB"


class Terms:
    """The independent errors behind some figures."""

    def __init__(self) -> None:
        self._errors: dict[Hashable, Error] = {}
        self._terms: dict[Hashable, Term] = {}

    def error(self, term: Term, *occasion: Hashable) -> Error:
        """Return a term's error. It is the same error each time that the `occasion` is the same."""
        if term.size == 0:
            return 0.0
        if (key := (term.name, *occasion)) not in self._errors:
            # A missing term is followed too, since it does not matter if it cancels.
            standard = 1.0 if term.size is None else term.size / _DIVISORS[term.distribution]
            self._errors[key] = error = ureal(0.0, standard)
            self._terms[error.uid] = term
        return self._errors[key]

    def missing(self, what: str) -> Error:
        """Return an error that nothing states."""
        return self.error(Term(what, None, "normal", (what,)))

    def budget(self, error: Error) -> Row:
        """Return the lines of a figure's budget, and its total unless a term is missing."""
        parts: dict[Term, list[float]] = {}
        for part in () if isinstance(error, float) else reporting.budget(error, trim=0, key=None):
            if part.u > _CANCELLED:
                parts.setdefault(self._terms[part.uid], []).append(float(part.u))
        missing = [key for term in parts if term.size is None for key in term.keys]
        lines = [
            {
                "name": term.name,
                "size": term.size,
                "unit": term.unit,
                "distribution": term.distribution,
                "divisor": _DIVISORS[term.distribution],
                "count": len(each),
                "contribution": None if term.size is None else math.hypot(*each),
            }
            for term, each in parts.items()
        ]
        standard = None if missing else float(uncertainty(error))
        return {
            "terms": lines,
            "missing": list(dict.fromkeys(missing)),
            "standard": standard,
            "expanded": None if standard is None else COVERAGE_FACTOR * standard,
        }
