"""The two files of a report."""

import base64
import json
import os
import shutil
import tempfile
from importlib.resources import files
from pathlib import Path

import jinja2
import matplotlib
import typst

from ..dsp.errors import InputError
from .document import Document
from .layout import Layout, first_rows, lay_out
from .sections import blocks
from .sections.certificate import certificate

# Of one table. More would make a page slow to open, and a PDF too thick to read.
_HTML_CELLS, _PDF_CELLS = 30_000, 1_350


def write(document: Document, folder: Path, *, short: bool = False) -> tuple[Path, Path]:
    layout = lay_out(document, list(certificate(document)) if short else blocks(document))
    stem = folder / ("certificate" if short else "report")
    return _save(stem.with_suffix(".html"), _html(layout)), _save(
        stem.with_suffix(".pdf"), _pdf(layout)
    )


def _template(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def _html(layout: Layout) -> bytes:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    page = environment.from_string(_template("report.html")).render(
        first_rows(layout.page, _HTML_CELLS),
        style=_template("report.css"),
        pictures={name: base64.b64encode(svg).decode() for name, svg in layout.pictures.items()},
    )
    return page.encode()


def _pdf(layout: Layout) -> bytes:
    # The text reaches Typst as JSON strings, which it never evaluates.
    sources = {
        "report.typ": _template("report.typ").encode(),
        "page.json": json.dumps(first_rows(layout.page, _PDF_CELLS)).encode(),
    }
    with tempfile.TemporaryDirectory() as scratch:
        for name, content in (sources | layout.pictures).items():
            Path(scratch, name).write_bytes(content)
        # Not the whole folder: its font of placeholders would be taken before the system's own.
        for name in ("DejaVuSans.ttf", "DejaVuSans-Bold.ttf"):
            shutil.copyfile(
                Path(matplotlib.get_data_path(), "fonts/ttf", name), Path(scratch, name)
            )
        return typst.compile(str(Path(scratch, "report.typ")), font_paths=[scratch])


def _save(path: Path, content: bytes) -> Path:
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Close it, or name another folder."
        ) from error
    return path
