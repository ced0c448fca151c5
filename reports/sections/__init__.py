"""The body of a report, chosen by the kind of its document.

A section is a function from a `Document` to blocks. `front` gives it the usual opening, and
`parts` the usual tables. To add one, write its file and name it in `_SECTIONS`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pkgutil import resolve_name

import numpy as np

from ...dsp.quantities import TARGET
from ..blocks import Block
from ..document import Document
from ..plots.rows import column
from .carriers import with_carriers
from .conditions import with_conditions
from .traceability import with_traceability

Section = Callable[[Document], Iterable[Block]]


@dataclass(frozen=True)
class _Kind:
    """Where a section is, and the keys of which a row must have one for it to show anything."""

    home: str
    keys: tuple[str, ...] = ()


_MODULATED = ("locked", "evm_rms_pct", "mer_db", "acpr_db", "ber")
_SECTIONS = {
    "analysis": _Kind("analysis:analysis", ("locked", "papr_db")),
    "sweep": _Kind("mask:sweep_with_any_mask", _MODULATED),
    "mask": _Kind("mask:sweep_with_any_mask", ("mask_margin_db",)),
    "cw": _Kind("cw:cw", ("output_dbm",)),
    "gain": _Kind("gain:gain", ("tone_offset_hz",)),
    "two-tone": _Kind("two_tone:two_tone", ("im3_dbc",)),
    "npr": _Kind("npr:npr", ("npr_db",)),
    "response": _Kind("response:response", ("delay_ripple_ns",)),
    "pulse": _Kind("pulse:pulse", ("pulse_output_dbm",)),
    "harmonics": _Kind("emissions:harmonics", ("h2_dbc", "h3_dbc", "h4_dbc", "h5_dbc")),
    "spurious": _Kind("emissions:spurious", ("worst_spur_dbc",)),
    "noise": _Kind("emissions:noise", ("noise_dbm_hz",)),
    "max-output": _Kind("max_output:max_output", ("limited_by",)),
    "ber": _Kind("ber:ber", ("ber",)),
    "soak": _Kind("soak:soak", ("elapsed_s",)),
    "total-degradation": _Kind("total_degradation:total_degradation", ("total_degradation_db",)),
    "optimize": _Kind("optimize:optimize", ("predicted_required_psnr_db",)),
    "acm": _Kind("acm:acm", ("bit_rate_bps",)),
    "wavelet": _Kind("wavelet:wavelet", ("genus",)),
    "datasheet": _Kind("datasheet:datasheet", ("step",)),
    "lot": _Kind("lot:lot"),
    "comparison": _Kind("comparison:comparison"),
    "reproduce": _Kind("reproduce:reproduce"),
}
_GENERIC = _Kind("generic:generic")


def _section(document: Document) -> Section:
    """Return a kind's section. Rows that it cannot show get the generic tables and plots."""
    kind = _SECTIONS.get(document.kind.replace("_", "-"), _GENERIC)
    rows = [point.row for point in document.points if point.row]
    if kind.keys and rows and not any(key in row for row in rows for key in kind.keys):
        kind = _GENERIC
    section: Section = resolve_name(f"{__name__}.{kind.home}")
    return section


def blocks(document: Document) -> list[Block]:
    """Return the report."""
    planned = _as_planned(document)
    body = with_conditions(planned, with_carriers(planned, list(_section(document)(planned))))
    return with_traceability(planned, body)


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
