"""docs/figures.md, from the declarations. Run this file to write it again."""

from pathlib import Path

from ampbench.dsp.quantities import groups

PAGE = Path(__file__).parents[2] / "docs/figures.md"
HEAD = """# Figures

This page lists every figure that ampbench measures. Its key names it in JSON, in CSV
and in a plan's [limits](plans.md#limits). [Measurements](measurements.md) has the conventions.

- A figure that could not be measured is `null`.
- † marks one that depends on an absolute level, so it is judged only on a calibrated rig.
- ‡ marks one that has a 95 % interval, under its key with `_low` and `_high` added.
- An [uncertainty](uncertainty.md) is under the figure's key with `_u` added.
"""
TITLES = {"errors": "Uncoded errors", "coded": "Errors after the decoder", "noise": "Added noise"}
TITLES |= {"spectrum": "Envelope and spectrum", "degradation": "Total degradation"}
TITLES |= {"cw": "Power sweep", "gain": "Gain against frequency", "two_tone": "Two tones"}
TITLES |= {"npr": "Noise power ratio", "ber": "BER count", "mask": "Spectrum mask"}
TITLES |= {"carriers": "Several carriers", "conditions": "Bias and temperature"}
TITLES |= {"max_output": "Highest output", "am_pm": "AM/PM", "response": "Group delay and gain"}


def page():
    lines = [HEAD]
    for name, group in groups().items():
        if name == "other":
            continue
        stem = name.removesuffix("_summary")
        title = TITLES.get(stem, stem.replace("_", " ").capitalize())
        lines += [f"## {title}{', over a whole sweep' if stem != name else ''}", ""]
        lines += ["| Key | Figure | Better | Meaning |", "|---|---|---|---|"]
        for each in group.values():
            marks = "†" * each.absolute + "‡" * each.interval
            cells = [f"`{each.key}`", f"{each.axis} {marks}".strip(), each.better or ""]
            lines.append(f"| {' | '.join([*cells, each.meaning.replace('|', '&#124;')])} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
