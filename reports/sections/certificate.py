"""The short form of a run's report: what a customer gets with the unit, on a page or two."""

from collections.abc import Iterator
from dataclasses import replace

from ...dsp.quantities import is_annotation, quantity
from ..blocks import Block, Facts, Heading, KeyFigures, Text
from ..document import Document
from ..formatting import shorten
from .datasheet import datasheet_table
from .front import limits_table, notices, verdict_notice
from .sweeps import cards, groups
from .traceability import instruments, signatures
from .uncertainty import missing_terms

_MOST_WARNINGS, _LONGEST_WARNING, _MOST_CARDS = 4, 240, 4
_OF_THE_RIG = ("Carrier", "Amplifier", "Supply", "Quiescent current", "Chamber", "Calibration")
_SIGNATURES = ("Tested by", "Approved by")


def certificate(document: Document) -> Iterator[Block]:
    yield Text("Certificate of test. The full report has every point, plot and condition.")
    yield verdict_notice(document)
    # The last warnings tell why a run stopped, and the first are the rig's own.
    warnings = [shorten(text, _LONGEST_WARNING) for text in document.warnings]
    warnings = warnings[-1:] + warnings[:-1] if document.verdict == "aborted" else warnings
    yield from notices(replace(document, warnings=warnings), _MOST_WARNINGS)
    rig = document.conditions.get("Rig", {})
    stated = {label: rig[label] for label in _OF_THE_RIG if label in rig}
    yield Facts({"Test": document.conditions.get("Test", {}), "Conditions": stated})
    yield Heading("Results")
    if document.parts:
        yield datasheet_table(document)
    else:
        keys = [key for row in groups(document)[:1] for key in row if not is_annotation(key)]
        yield KeyFigures(
            cards(document, [key for key in keys if quantity(key).budget])[:_MOST_CARDS]
        )
        yield limits_table(document)
    yield from missing_terms(document)
    yield from instruments(document)
    yield from signatures(document, _SIGNATURES)
