"""Make docs/pictures/ again: python tests/support/pictures.py [NAME ...]

The plots are those of the reports that the walk-throughs write. Each picture has a white ground
of its own, so that it reads on a dark page too.
"""

import io
import sys
import tempfile
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from xml.sax.saxutils import escape

from manual import ROOT, follow
from PIL import Image

from ampbench.reports.blocks import Figures
from ampbench.reports.drawing import COLOURS, GREY, INK, drawn
from ampbench.reports.sections import blocks

FOLDER = ROOT / "docs/pictures"
# For each page: the folder of a report that it writes, and that report's plots, by title.
PLOTS = {
    "demo": (
        "demo",
        ["no predistortion, IBO 6 dB", "static predistortion, IBO 6 dB", "EVM against IBO"],
    ),
    "datasheet": ("unit-0017", ["Output against input", "Gain against input", "2.5 GHz"]),
    "predistorter": ("trained", [f"{x}, before and after" for x in ("Spectrum", "AM/AM", "AM/PM")]),
    "link": (
        "back-off",
        ["Total degradation against OBO", "no predistortion", "static predistortion"],
    ),
    "capture": ("analysis", ["Constellation", "Spectrum", "Equaliser response"]),
    "lot": ("lot", ["Small-signal gain", "Output P1dB", "In order of test"]),
    "rig": ("first", ["EVM against IBO", "ACPR against IBO", "IBO 10 dB"]),
}

# A block is "column row kind: title / note", and an arrow "from > to: label", by their titles.
DIAGRAMS = {
    "datasheet": """
        0 0 instrument: Generator / tones, 16APSK
        1 0 amplifier: Amplifier / simulated here
        2 0 part: Pad
        3 0 instrument: Analyzer / IQ capture
        0 1 file: Plan / steps and limits
        1.5 1 software: ampbench run
        3 1 file: Report / a verdict for each limit
        Generator > Amplifier
        Amplifier > Pad
        Pad > Analyzer
        Plan > ampbench run
        ampbench run > Report
        ampbench run > Generator: waveform, level
        Analyzer > ampbench run: samples
    """,
    "predistorter": """
        0 0 software: 64QAM / the wanted signal
        1 0 software: Predistorter / memory polynomial
        2 0 instrument: Generator
        3 0 amplifier: Amplifier / simulated here
        0 1 file: Coefficients / JSON, CSV or MAT
        1 1 software: Training / output against wanted
        3 1 instrument: Analyzer / behind a pad
        64QAM > Predistorter
        Predistorter > Generator
        Generator > Amplifier
        Amplifier > Analyzer
        Analyzer > Training: captured output
        Training > Predistorter: update
        Training > Coefficients
    """,
    "link": """
        0 0 software: Modulator / with a predistorter
        1 0 part: IMUX / input filter
        2 0 amplifier: Tube / simulated here
        3 0 part: OMUX / output filter
        3 1 software: Downlink noise / added in software
        2 1 software: Receiver
        0.5 1 file: Total degradation / at each back-off
        Modulator > IMUX
        IMUX > Tube: IBO
        Tube > OMUX
        OMUX > Downlink noise: OBO
        Downlink noise > Receiver
        Receiver > Total degradation: Es/N0 needed
    """,
    "capture": """
        0 0 file: Recording / IQ samples
        1 0 software: Level / find the burst
        2 0 software: Clock / symbol rate, roll-off
        3 0 software: Equaliser / remove echoes
        3 1 software: Carrier / offset and phase
        2 1 software: Constellation / name it, test the lock
        0.5 1 file: Report / or the stage that failed
        Recording > Level
        Level > Clock
        Clock > Equaliser
        Equaliser > Carrier
        Carrier > Constellation
        Constellation > Report: EVM, MER, ACPR
    """,
    "lot": """
        0 0 amplifier: Units / one after another
        0 1 file: Plan / the same for all
        1 0 software: Test / one run for each unit
        2 0 file: Run folders / by serial number
        3 0 software: ampbench lot
        3 1 file: Lot report / yield, failures, Cpk
        Units > Test
        Plan > Test
        Test > Run folders
        Run folders > ampbench lot
        ampbench lot > Lot report
    """,
    "rig": """
        0 0 instrument: Generator / [source]
        1 0 part: Cable, 1 dB / [[before]]
        2 0 amplifier: Amplifier / or the through
        3 0 part: Pad, 40 dB / [[after]]
        4 0 instrument: Analyzer / [receiver]
        1 1 instrument: DC supply / [supply]
        3 1 part: Coupler, 40 dB / its loss_db
        4 1 instrument: Power sensor / [power_meter]
        Generator > Cable, 1 dB
        Cable, 1 dB > Amplifier
        Amplifier > Pad, 40 dB
        Pad, 40 dB > Analyzer
        DC supply > Amplifier: 28 V
        Amplifier > Coupler, 40 dB
        Coupler, 40 dB > Power sensor
    """,
}
STYLES = {  # fill and outline
    "instrument": ("#e6f0f8", COLOURS[0]),
    "amplifier": ("#fdeee2", COLOURS[1]),
    "software": ("#e4f4ef", COLOURS[2]),
    "part": ("#f1f3f5", GREY),
    "file": ("#ffffff", GREY),
}
WIDTH, HEIGHT, ACROSS, DOWN, MARGIN = 150, 52, 194, 108, 18  # of a block, the grid, and the page


def diagram(description):
    lines = [line.strip() for line in description.strip().splitlines()]
    centres, parts = {}, []
    for line in (line for line in lines if " > " not in line):
        place, text = line.split(": ")
        column, row, kind = place.split()
        title, _, note = text.partition(" / ")
        x, y = MARGIN + float(column) * ACROSS, MARGIN + int(row) * DOWN
        centres[title] = complex(x + WIDTH / 2, y + HEIGHT / 2)
        fill, outline = STYLES[kind]
        parts.append(
            f'<rect x="{x:g}" y="{y}" width="{WIDTH}" height="{HEIGHT}" rx="6" fill="{fill}" '
            f'stroke="{outline}" stroke-width="1.5"/>'
        )
        parts.append(_text(centres[title] + (-3j if note else 5j), title, 'font-weight="bold"'))
        if note:
            parts.append(_text(centres[title] + 15j, note, 'font-size="12"'))
    for line in (line for line in lines if " > " in line):
        ends, _, label = line.partition(": ")
        parts += _arrow(*(centres[title] for title in ends.split(" > ")), label)
    width = max(at.real for at in centres.values()) + WIDTH / 2 + MARGIN
    height = max(at.imag for at in centres.values()) + HEIGHT / 2 + MARGIN
    head = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:g}" height="{height:g}" '
        f'viewBox="0 0 {width:g} {height:g}" font-family="Helvetica, Arial, sans-serif" '
        f'font-size="14" fill="{INK}">',
        '<marker id="tip" markerWidth="7" markerHeight="6" refX="6" refY="3" orient="auto">'
        '<path d="M0 0L7 3L0 6z"/></marker>',
        '<rect width="100%" height="100%" rx="8" fill="#ffffff"/>',
    ]
    return "\n".join([*head, *parts, "</svg>\n"])


def _arrow(start, end, label):
    """Join two blocks. Between rows and columns at once, it turns in the gap between the rows."""
    step = end - start
    side = 1 if step.real > 0 else -1
    if not step.imag:
        points = [start + side * WIDTH / 2, end - side * (WIDTH / 2 + 2)]
    else:
        down = 1j if step.imag > 0 else -1j
        aside = side * WIDTH / 5 if step.real else 0
        first, last = start + down * HEIGHT / 2 + aside, end - down * (HEIGHT / 2 + 2) - aside
        gap = start.imag + step.imag / 2
        points = [first, complex(first.real, gap), complex(last.real, gap), last]
    path = " ".join(f"{at.real:g},{at.imag:g}" for at in points)
    parts = [
        f'<polyline points="{path}" fill="none" stroke="{INK}" stroke-width="1.4" '
        'marker-end="url(#tip)"/>'
    ]
    if label:
        middle = (points[0] + points[-1]) / 2 + (-7j if step.real else 26 + 4j)
        parts.append(_text(middle, label, 'font-size="12"'))
    return parts


def _text(at, text, style):
    place = f'x="{at.real:g}" y="{at.imag:g}" text-anchor="middle"'
    return f"<text {place} {style}>{escape(text)}</text>"


def plots(name):
    """Follow a page, and set three plots of its report side by side."""
    folder, titles = PLOTS[name]
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        page = ROOT / f"docs/guides/{name}.md"
        if name == "demo":
            page = Path("demo.md")
            page.write_text("```sh\nampbench demo --out demo\n```")
        document = follow(page).reports[folder]
    grids = [block.figures for block in blocks(document) if isinstance(block, Figures)]
    figures = {figure.title: figure for grid in grids for figure in grid if figure}
    panels = [_panel(figures[title]) for title in titles]
    size = sum(panel.width for panel in panels), max(panel.height for panel in panels)
    picture, left = Image.new("RGB", size, "white"), 0
    for panel in panels:
        picture.paste(panel, (left, 0))
        left += panel.width
    return picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)


def _panel(figure):
    width_in, height_in = figure.size_in
    size_in = (2.9, 2.3) if width_in > 1.15 * height_in else (2.4, 2.3)
    png = io.BytesIO()
    with drawn(replace(figure, size_in=size_in)) as canvas:
        canvas.axes[0].set_title(f"{figure.title} (simulated)", fontsize=7.5)
        canvas.savefig(png, dpi=170, bbox_inches="tight", pad_inches=0.08)
    return Image.open(png).convert("RGB")


if __name__ == "__main__":
    for name in sys.argv[1:] or PLOTS:
        if name in DIAGRAMS:
            (FOLDER / f"{name}-setup.svg").write_text(diagram(DIAGRAMS[name]), "utf-8")
        plots(name).save(FOLDER / f"{name}.png", optimize=True)
