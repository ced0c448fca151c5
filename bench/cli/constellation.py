"""`ampbench constellation`."""

import cmath
import math
from pathlib import Path
from typing import Annotated

import typer

from .common import Json, print_fields, print_json, print_table, warn

_LABELS = {
    "order": "Points",
    "bits": "Bits in a label",
    "entropy_bits": "Entropy, bits",
    "min_distance": "Least distance, at unit mean energy",
    "papr_db": "PAPR of the points, dB",
    "kurtosis": "Kurtosis",
    "neighbours": "Nearest neighbours of a point",
    "neighbour_bits": "Bits that differ from a neighbour",
    "symmetry": "Rotational symmetry",
}


def constellation(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="[NAME]",
            help="A name such as 32apsk-4/5, or a JSON or CSV file. Leave it out for the names.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="F.json", help="Save the points, in label order.")
    ] = None,
    json: Json = False,
) -> None:
    """Show a constellation's points and figures of merit."""
    from ...dsp.constellations import constellation_names
    from ...dsp.constellations.merit import figures_of_merit
    from ...instruments.formats import load_constellation, save_constellation

    if name is None:
        if out:
            raise typer.BadParameter("Name the constellation to save.", param_hint="--out")
        if json:
            print_json({"names": constellation_names()})
        else:
            print("\n".join(constellation_names()))
        return
    found = load_constellation(name, warn=warn)
    figures = figures_of_merit(found)
    if out:
        save_constellation(out, found)
    if json:
        print_json(found.to_dict() | figures)
        return
    rows = [
        [
            label,
            f"{label:0{found.bits}b}" if found.labelled else "",
            *(f"{round(part, 6) + 0.0: .6f}" for part in (z.real, z.imag, abs(z))),
            f"{round(math.degrees(cmath.phase(z)), 2) % 360:6.2f}",
            f"{chance:.4g}",
        ]
        for label, (z, chance) in enumerate(zip(found.points, found.priors, strict=True))
    ]
    headings = ["Label", "Bits", " I", " Q", " Radius", "Angle, °", "Probability"]
    shown = len(headings) - (found.probabilities is None)
    print_table(headings[:shown], [row[:shown] for row in rows])
    print()
    texts = [(_LABELS[key], f"{round(x, 6):.4g}") for key, x in figures.items() if x is not None]
    print_fields([("Constellation", found.name), *texts])
