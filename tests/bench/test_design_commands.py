import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from ampbench.bench.cli import main
from ampbench.dsp.constellations import named_constellation
from ampbench.dsp.metrics.information import required_esn0_db
from ampbench.instruments.formats import load_constellation
from ampbench.sequences.papers import PAPERS, experiments
from ampbench.sequences.papers.experiment import (
    Check,
    Effort,
    Experiment,
    ExperimentResult,
    crossing,
)
from ampbench.sequences.papers.spiral import _gain_over_qam_db


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed(capsys, command, status=0):
    assert main([*shlex.split(command), "--json"]) == status
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("command", "order"),
    [
        ("peak-power --order 8 --psnr-db 9 --restarts 1", 8),
        ("peak-power --order 8 --esn0-db 9 --method ANNEAL --no-symmetry --steps 50", 8),
        ("relabel 16apsk-3/4 --psnr-db 12 --restarts 2", 16),
        ("rings --sizes 2+6 --psnr-db 10 --restarts 1", 8),
        ("gray-apsk --order 64 --rings 4", 64),
        ("two-radii --order 8 --ebn0-db 9", 8),
        ("spiral --order 256 --f 0.00413", 256),
        ("spiral --order 16 --phase-variance 0.1 --esn0-db 16 --rays 4", 16),
        ("phase-noise --order 16 --phase-variance 0.1 --esn0-db 16 --steps 5", 16),
        ("wavelet --genus 2 --ebn0-db 4 --restarts 1", 5),
    ],
)
def test_each_design_writes_the_points_that_it_prints(capsys, command, order):
    shown = printed(capsys, f"design {command} --out new/f.json")
    saved = json.loads(Path("new/f.json").read_text())
    assert saved["points"] == shown["points"] and saved["format_version"] == 1
    assert saved["design"]["kind"] == command.split()[0]
    points = load_constellation("new/f.json").points
    assert points == pytest.approx(np.array(shown["points"]).view(complex)[:, 0])
    assert points.size == order


def test_workers_give_the_same_file(capsys):
    command = "design peak-power --order 16 --psnr-db 12 --restarts 3 --steps 1 --out"
    assert main(shlex.split(f"{command} a.json")) == 0
    said = capsys.readouterr()
    assert "pragmatic information" in said.out and "4 of 4" in said.err
    assert main(shlex.split(f"{command} b.json --workers 2")) == 0
    assert Path("a.json").read_bytes() == Path("b.json").read_bytes()


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("peak-power --order 24 --psnr-db 15", "power of two"),
        ("peak-power --order 4096 --psnr-db 30", "too large"),
        ("peak-power --order 256 --psnr-db 24 --method anneal --steps 1e9", "too large"),
        ("peak-power --order 32", "--psnr-db"),
        ("peak-power --order 32 --psnr-db 900", "PSNR"),
        ("peak-power --order 32 --psnr-db 15 --method guess", "anneal"),
        ("peak-power --order 32 --psnr-db 15 --restarts 0", "restarts"),
        ("rings --sizes 5,11,16 --psnr-db 15", "odd"),
        ("rings --sizes 4,12,14 --psnr-db 15", "power of two"),
        ("rings --sizes 4,12 --radii 2,1 --psnr-db 15", "rising"),
        ("relabel twice.json --psnr-db 15", "repeats"),
        ("relabel three.json --psnr-db 15", "power of two"),
        ("two-radii --order 12 --ebn0-db 9", "power of two"),
        ("two-radii --order 8 --z -1", "ratio"),
        ("spiral --order 64 --f -1", "f is -1"),
        ("spiral --order 64 --phase-variance 0.1", "--esn0-db"),
        ("spiral --order 64 --f 0.01 --rays 0", "rays"),
        ("phase-noise --order 64 --phase-variance -1 --esn0-db 20", "variance"),
        ("phase-noise --order 1e6 --phase-variance 1 --esn0-db 20", "power of two"),
        ("wavelet --genus 5", "genus"),
        ("wavelet --genus 4 --objective ber", "value-error"),
    ],
)
def test_bad_designs_are_refused_and_the_old_file_stays(capsys, command, cause):
    Path("twice.json").write_text('{"points": [[1, 0], [1, 0]]}')
    Path("three.json").write_text('{"points": [[1, 0], [0, 1], [-1, 0]]}')
    Path("f.json").write_text("old")
    assert main(shlex.split(f"design {command} --out f.json")) == 2
    assert cause in capsys.readouterr().err
    assert Path("f.json").read_text() == "old"


@pytest.mark.parametrize("out", ["f.txt", "file/f.json"])
def test_a_bad_file_name_is_refused_before_the_search(capsys, out):
    Path("file").touch()
    assert main(shlex.split(f"design peak-power --order 32 --psnr-db 15 --out {out}")) == 2
    assert "Searching" not in capsys.readouterr().err


def test_constellations_are_compared_at_one_peak_power(capsys):
    command = "constellation 32apsk-3/4 32apsk-gray qpsk --psnr-db 15 --rate-bits 4 --plot c.svg"
    dvb, gray, qpsk = printed(capsys, command)["constellations"]
    assert dvb["pragmatic_information_bits"] == pytest.approx(3.964, abs=6e-4)
    assert dvb["required_psnr_db"] - gray["required_psnr_db"] == pytest.approx(0.167, abs=0.002)
    assert dvb["symbol_information_bits"] == pytest.approx(gray["symbol_information_bits"])
    assert qpsk["required_psnr_db"] is None and qpsk["papr_db"] < 1e-9 < 4 < qpsk["shaped_papr_db"]
    assert ">10110<" in Path("c.svg").read_text()
    assert main(shlex.split("constellation 8psk 16qam --phase-variance 0.01")) == 0
    assert "union bound" not in capsys.readouterr().out  # it holds in white noise alone


# Each check that differs from its paper in the quick form with seed 1, in order: our value, and how
# far it may move. A known cause excuses these values and no others. If a change moves one, find out
# why, and bring docs/papers.md up to date.
KNOWN_DIFFERENCES = {
    "peak-power-annealing": [
        ("against the gradient method", 4.698, 0.005),
        ("less without", 0.067, 0.01),
    ],
    "peak-power-64": [("outer ring", 28, 0), ("Gain over 4+12+18+30", 0.397, 0.02)],
    "peak-power-coded": [("Optimised, no predistortion", -0.04, 0.05)],
    "spiral-table": [("PAPR of 64QAM", 3.680, 0.001)],
    "spiral-coded": [("64 Gray APSK", 18.40, 0.05), ("64 spiral", 23.99, 0.05)],
    "cma-sdd-fixed": [("SDD over DD", 0.842, 0.02)],
    "cma-sdd-fading": [("CMA+DD", 2500, 125), ("CMA+SDD", 2000, 125)],
}


def assert_the_known_differences(record):
    for each in record["experiments"]:
        differing = [check for check in each["checks"] if check["why"] or check["unlike"]]
        known = KNOWN_DIFFERENCES.get(each["name"], [])
        assert len(differing) == len(known), differing
        for check, (what, ours, slack) in zip(differing, known, strict=True):
            assert what in check["what"] and check["ours"] == pytest.approx(ours, abs=slack), check


@pytest.mark.long
def test_the_differences_that_the_quick_form_leaves_out_stay_as_the_manual_has_them():
    qam_db = required_esn0_db(
        named_constellation("256qam"), 8 * 5 / 6, kind="symbol", phase_variance=0.01
    )
    assert qam_db == pytest.approx(25.59, abs=0.02)
    assert max(_gain_over_qam_db(bits, 0) for bits in (5, 6, 7)) == pytest.approx(0.68, abs=0.02)
    assert _gain_over_qam_db(7, 0.01) == pytest.approx(2.41, abs=0.02)


@pytest.mark.long
def test_the_quick_form_of_every_experiment(capsys):
    record = printed(capsys, "reproduce --quick --workers 1 --out r")
    assert {each["paper"] for each in record["experiments"]} == set(PAPERS)
    checks = [check for each in record["experiments"] for check in each["checks"]]
    assert all(check["why"] for check in checks if check["verdict"] == "differs")
    assert_the_known_differences(record)
    verdicts = {x["name"]: [c["verdict"] for c in x["checks"]] for x in record["experiments"]}
    for name in "peak-power-32", "spiral-free", "two-radii-papr":  # these need no long run
        assert set(verdicts[name]) <= {"matches", "met"}, name
    assert "differs" not in verdicts["spiral-coded"]  # ours are at another error rate
    assert verdicts["spiral-table"] == ["matches"] * 5 + ["differs"]  # the last is the PAPR
    assert not [c for c in checks if c["source"] == "theory" and c["verdict"] == "differs"]
    page = Path("r/report.html").read_text("utf-8")
    assert "Why it differs" in page and page.count("<figure") >= 35
    assert Path("r/report.pdf").read_bytes().startswith(b"%PDF")


def test_a_difference_without_a_cause_gives_status_1(capsys, monkeypatch):
    wrong = Experiment("x", "spiral", "X", lambda _: ExperimentResult("", [Check("a", 1, 2, 0.1)]))
    monkeypatch.setattr("ampbench.bench.reproduction.experiments", lambda: [wrong])
    assert printed(capsys, "reproduce --workers 1 --out r", 1)["verdict"] == "fail"
    assert "The cause is not known" in Path("r/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("ours", "options", "verdict"),
    [
        (1.05, {}, "matches"),
        (0.8, {}, "differs"),
        (1.0, {"unlike": "at another error rate"}, "inconclusive"),
        (0.8, {"spread": 0.15}, "inconclusive"),
        (1.0, {"spread": 0.5}, "inconclusive"),
        (np.nan, {}, "inconclusive"),
        (5, {"rule": "at least"}, "met"),
        (0.5, {"rule": "at most", "spread": 0.5}, "met"),
        (0.7, {"rule": "at most", "spread": 0.5}, "inconclusive"),
        (np.inf, {"rule": "at most"}, "differs"),
    ],
)
def test_verdicts(ours, options, verdict):
    assert Check("", 1, ours, 0.1, **options).verdict == verdict


def test_a_crossing_is_interpolated_and_never_extrapolated():
    assert crossing([0, 2], [1e-2, 1e-4], 1e-3) == pytest.approx(1)
    assert np.isnan([crossing([0, 2], [1e-2, end], 1e-5) for end in (1e-4, 0)]).all()


def test_an_experiment_follows_its_seed():
    (papr,) = experiments("Two-Radii-PAPR")
    a, b, c = (papr.run(Effort("quick", seed)).checks[0].ours for seed in (1, 1, 2))
    assert a == b != c


@pytest.mark.parametrize(
    ("command", "cause"),
    [("spirl --out r", "Did you mean 'spiral'"), ("", "--out"), ("--out .", "another report")],
)
def test_reproduce_refuses_bad_input(capsys, command, cause):
    Path("report.html").touch()
    assert main(shlex.split(f"reproduce {command} --workers 1")) == 2
    assert cause in capsys.readouterr().err


def test_the_manual_names_every_experiment_and_its_python_runs():
    docs = Path(__file__).parents[2] / "docs"
    assert all(f"`{x.name}`" in (docs / "papers.md").read_text("utf-8") for x in experiments())
    (code,) = re.findall(r"```python\n(.*?)```", (docs / "design.md").read_text("utf-8"), re.S)
    exec(code, {})


@pytest.mark.parametrize(
    ("text", "status"), [("15 dB", 0), ("15db", 0), ("15 dBm", 2), ("15 Hz", 2)]
)
def test_a_level_may_carry_its_own_unit_and_no_other(capsys, text, status):
    assert main(["constellation", "qpsk", "--esn0-db", text, "--json"]) == status
    assert status or json.loads(capsys.readouterr().out)["esn0_db"] == 15
