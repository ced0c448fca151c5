"""Blocks as plain data, ready for either template."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from datetime import datetime
from typing import Any

from .blocks import Block, Facts, Figures, Heading, KeyFigures, Signatures, Table
from .document import Document
from .drawing import printable, svg
from .formatting import shorten
from .logo import read_logo

FORMAT = "ampbench report 1"
# With these, a report stays under 10 MB whatever it is of.
MOST_PICTURE_BYTES = 5_000_000
_MOST_WHOLE_TABLES = 4


@dataclass(frozen=True)
class Layout:
    """`page` is JSON data. Its figures and its logo name their pictures."""

    page: dict[str, Any]
    pictures: dict[str, bytes]


def lay_out(document: Document, blocks: Sequence[Block]) -> Layout:
    """Draw the figures, and drop each empty block and each heading with nothing under it."""
    kept: list[Block] = []
    for block in reversed([block for block in blocks if not _is_empty(block)]):
        after = kept[-1] if kept else Heading("")
        if isinstance(block, Heading) and isinstance(after, Heading) and after.level <= block.level:
            continue
        kept.append(block)
    pictures: dict[str, bytes] = {}
    marks = ["Simulated"] * document.simulated + ["Nominal levels"] * document.nominal
    title = document.title.strip() or "Measurement report"
    page: dict[str, Any] = {
        "format": FORMAT,
        "title": shorten(title, 600),
        "short_title": shorten(title, 75),
        "byline": f"{date_text(document.created)} · ampbench {document.version}",
        "marks": marks,
        "unit": shorten(document.conditions.get("Test", {}).get("Serial number", ""), 30),
        "company": shorten(document.signing.get("company") or "", 300),
        "logo": None,
        "whole_table": document.conditions.get("Source", {}).get("File", "results.csv"),
        "blocks": [_block(block, pictures) for block in reversed(kept)],
    }
    if content := document.signing.get("logo"):
        logo = read_logo(content)
        page["logo"] = {"file": f"logo.{logo.suffix}", "media_type": logo.media_type}
        pictures[f"logo.{logo.suffix}"] = logo.content
    return Layout(_plain(page), pictures)


def first_rows(page: dict[str, Any], most_cells: int) -> dict[str, Any]:
    """Return the page with each long table cut to about `most_cells`, and saying so."""
    tables = [block for block in page["blocks"] if block["type"] == "Table"]
    cells = sum(min(len(each["rows"]) * len(each["columns"]), most_cells) for each in tables)
    if cells > (room := max(_MOST_WHOLE_TABLES * most_cells, 50_000)):
        most_cells = room // len(tables)

    def cut(block: dict[str, Any]) -> dict[str, Any]:
        if block["type"] != "Table":
            return block
        rows, most = block["rows"], most_cells // len(block["columns"]) // 50 * 50 or 50
        if len(rows) <= most or any(column["width"] == "prose" for column in block["columns"]):
            return block
        note = f"The first {most:,} of {len(rows):,} rows; {page['whole_table']} has them all."
        return block | {"rows": rows[:most], "caption": f"{note} {block['caption']}"}

    return page | {"blocks": [cut(block) for block in page["blocks"]]}


def _is_empty(block: Block) -> bool:
    match block:
        case Figures(figures=content) | KeyFigures(figures=content) | Table(rows=content):
            return not any(content)
        case Signatures():
            return not block.labels
        case Facts():
            return not any(block.groups.values())
    return False


def _block(block: Block, pictures: dict[str, bytes]) -> dict[str, Any]:
    data = {field.name: getattr(block, field.name) for field in fields(block)}
    if isinstance(block, Facts):
        data["groups"] = [
            {"name": name, "facts": [[str(label), str(text)] for label, text in facts.items()]}
            for name, facts in block.groups.items()
            if facts
        ]
    elif isinstance(block, Figures):
        data["figures"] = []
        for figure in filter(None, block.figures):
            if sum(map(len, pictures.values())) > MOST_PICTURE_BYTES:
                data["caption"] = "Plots are left out here, to keep the report small."
                break
            name = f"figure-{len(pictures) + 1}.svg"
            pictures[name] = svg(figure)
            data["figures"].append({"title": figure.title, "caption": figure.caption, "file": name})
    return {"type": type(block).__name__, **data}


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        return printable(value)
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def date_text(created: str) -> str:
    try:
        return datetime.fromisoformat(created).strftime("%Y-%m-%d %H:%M %Z").strip()
    except ValueError:
        return created
