"""Reports: plain rows and traces in, one HTML file and one PDF out."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from .document import Document, Point

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Document", "Point", "report_figures", "write_report"]


def write_report(
    document: Document, folder: str | os.PathLike[str], *, short: bool = False
) -> tuple[Path, Path]:
    """Write report.html and report.pdf into `folder`, each atomically; return both paths.

    The `short` form is certificate.html and certificate.pdf.
    """
    from .output import write  # matplotlib and Typst load slowly, and a Document needs neither

    return write(document, Path(folder), short=short)


def report_figures(document: Document) -> "dict[str, Figure]":
    """Return a report's plots as matplotlib figures, by title. A title that recurs is numbered."""
    from .notebook import figures

    return figures(document)
