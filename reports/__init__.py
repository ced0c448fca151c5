"""Reports: plain rows and traces in, one HTML file and one PDF out."""

import os
from pathlib import Path

from .document import Document, Point

__all__ = ["Document", "Point", "write_report"]


def write_report(document: Document, folder: str | os.PathLike[str]) -> tuple[Path, Path]:
    """Write report.html and report.pdf into `folder`, each atomically; return both paths."""
    from .output import write  # matplotlib and Typst load slowly, and a Document needs neither

    return write(document, Path(folder))
