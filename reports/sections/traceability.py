"""What makes a report fit to sign: the instruments, the uncertainty and the signature lines."""

from collections.abc import Iterator

from ..blocks import Block, Cell, Column, Facts, Heading, Signatures, Table
from ..document import Document
from ..formatting import MISSING, Row, shorten
from .uncertainty import uncertainty

_ALWAYS_SHOWN = ("Role", "Instrument", "Serial number", "Calibrated", "Due")


def with_traceability(document: Document, body: list[Block]) -> list[Block]:
    """Return a whole report with these after its conditions."""
    at = body.index(Heading("Conditions")) + 1 if Heading("Conditions") in body else len(body)
    if document.nested or at == len(body) or not isinstance(facts := body[at], Facts):
        return body
    if document.instruments:  # the table takes their place
        facts = Facts({name: each for name, each in facts.groups.items() if name != "Instruments"})
    added = [*instruments(document), *uncertainty(document), *signatures(document)]
    return [*body[:at], facts, *added, *body[at + 1 :]]


def instruments(document: Document) -> Iterator[Block]:
    found = [_cells(each) for each in document.instruments]
    labels = [*_ALWAYS_SHOWN[:3], "Firmware", "Certificate", *_ALWAYS_SHOWN[3:]]
    labels = [label for label in labels if label in _ALWAYS_SHOWN or any(label in c for c in found)]
    columns = [
        Column(label, width="prose" if label == "Instrument" else "word") for label in labels
    ]
    yield Heading("Instruments")
    yield Table(columns, [[cells.get(label, Cell(MISSING)) for label in labels] for cells in found])


def _cells(instrument: Row) -> dict[str, Cell]:
    maker = instrument.get("maker", "")
    model = instrument.get("model") or instrument.get("driver", "")
    model = model if model.startswith(maker) else f"{maker} {model}"
    texts = {
        "Role": instrument["role"].replace("_", " ").capitalize(),
        "Instrument": ", ".join(filter(None, [model, instrument.get("note")])),
        "Serial number": instrument.get("serial"),
        "Firmware": instrument.get("firmware"),
        "Certificate": instrument.get("number"),
        "Calibrated": instrument.get("date"),
        "Due": instrument.get("due"),
    }
    cells = {label: Cell(shorten(text, 120)) for label, text in texts.items() if text}
    if instrument.get("overdue"):
        cells["Due"] = Cell(f"{instrument['due']}, overdue", "bad")
    return cells


def signatures(document: Document, default: tuple[str, ...] = ()) -> Iterator[Block]:
    yield Heading("Signatures")
    yield Signatures([shorten(label, 120) for label in document.signing.get("signatures", default)])
