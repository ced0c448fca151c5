"""The report's comparison of a run's points with and without a predistorter."""

from dataclasses import replace

import numpy as np

from ampbench.bench import load_run, run
from ampbench.reports import report_figures
from ampbench.reports.blocks import Heading
from ampbench.reports.sections import blocks


def test_before_stands_beside_after(tmp_path, monkeypatch):
    monkeypatch.setattr("ampbench.reports.write_report", lambda *_, **__: None)
    plan = {"signal": {"constellation": "16qam", "symbols": 2048}}
    plan["sweep"] = {"obo_db": [9, 7], "predistortion": ["inverse", "none"]}
    table = run(plan, rig="saleh", out=tmp_path)
    document = load_run(tmp_path).document
    figures = report_figures(document)

    def curves(title):
        return {line.get_label(): line.get_ydata() for line in figures[title].axes[0].lines}

    gain, phase = (curves(f"{title}, before and after") for title in ("AM/AM", "AM/PM"))
    # Saleh's tube saturates at an input of 4 mW here.
    r2 = 10 ** (figures["AM/AM, before and after"].axes[0].lines[1].get_xdata() / 10) / 4
    assert np.ptp(gain["none"] + 20 * np.log10(1 + r2)) < 0.1 and np.ptp(gain["none"]) > 1
    assert np.std(phase["none"] - np.degrees(4.0033 * r2 / (1.1517 + 9.104 * r2))) < 0.2
    assert np.ptp(gain["inverse"]) < 0.2 and np.ptp(phase["inverse"]) < 1
    spectra = curves("Spectrum, before and after")
    assert np.median(spectra["inverse"]) < np.median(spectra["none"]) - 10
    for title, key in ("EVM", "evm_rms_pct"), ("ACPR", "acpr_db"):
        drawn = list(curves(f"{title} against output").values())
        assert np.allclose(
            drawn, [table[key][table.predistortion == m] for m in ("none", "inverse")]
        )
    alone = replace(
        document, points=[p for p in document.points if p.row["predistortion"] != "none"]
    )
    assert Heading("Before and after predistortion") not in blocks(alone)
