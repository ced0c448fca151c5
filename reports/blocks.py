"""The pieces of a report. Both the HTML and the PDF are laid out from a list of them.

Every string is plain text: no output reads it as markup.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from matplotlib.axes import Axes

Tone = Literal["plain", "strong", "good", "bad", "warn"]


@dataclass(frozen=True)
class Heading:
    text: str
    level: Literal[1, 2] = 1


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Notice:
    """A coloured box. `large` is for the verdict."""

    lead: str
    text: str
    tone: Tone
    large: bool = False


@dataclass(frozen=True)
class KeyFigure:
    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class KeyFigures:
    figures: Sequence[KeyFigure]


@dataclass(frozen=True)
class Facts:
    """Named groups of label and text, set side by side."""

    groups: Mapping[str, Mapping[str, str]]


@dataclass(frozen=True)
class Column:
    """`width` is "number" (set right), "word" (as narrow as may be) or "prose" (takes the rest)."""

    label: str
    unit: str = ""
    width: Literal["number", "word", "prose"] = "number"


@dataclass(frozen=True)
class Cell:
    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Table:
    columns: Sequence[Column]
    rows: Sequence[Sequence[Cell]]
    caption: str = ""


@dataclass(frozen=True)
class Figure:
    """`draw` fills one pair of axes. Whatever it labels goes into a legend below them."""

    title: str
    caption: str
    draw: Callable[[Axes], None]
    size_in: tuple[float, float] = (3.5, 2.45)


@dataclass(frozen=True)
class Figures:
    """Figures in a grid. None stands for one that had nothing to show, and is left out."""

    figures: Sequence[Figure | None]
    columns: int = 2
    caption: str = ""


@dataclass(frozen=True)
class Signatures:
    """For each label, a place for a name, a date and a signature."""

    labels: Sequence[str]


Block = Heading | Text | Notice | KeyFigures | Facts | Table | Figures | Signatures
