"""Decision rules, and the report that a test house signs."""

import csv
import datetime
import io
import re

import pypdf
import pytest
from budgets import one_sensor
from PIL import Image

from ampbench.bench import run
from ampbench.bench.cli import main
from ampbench.bench.lots.units import read_test
from ampbench.bench.runs.limits import Limit
from ampbench.bench.runs.plan import load_plan
from ampbench.dsp import InputError
from ampbench.instruments import load_rig
from ampbench.instruments.emulators import Rack
from ampbench.reports.logo import read_logo

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ONE_LEVEL = {"sequence": "cw", "sweep": {"input_dbm": [-10]}, "cw": {"am_pm": False}}
NASTY = "<b>A&B</b> #set $x$ *Ü*"
SVG = b'<svg xmlns="http://www.w3.org/2000/svg" width="9" height="3"><path d="M0 0h9v3z"/></svg>'


@pytest.mark.parametrize(
    ("bounds", "value", "uncertainty", "simple", "guarded"),
    [
        ((40, None), 40.10, 0.237, "pass", "fail"),
        ((40, None), 40.24, 0.237, "pass", "pass"),
        ((40, None), 39.90, 0.237, "fail", "fail"),
        ((None, 40), 39.90, 0.237, "pass", "fail"),
        ((39.8, 40.2), 40.0, 0.237, "pass", "fail"),
        ((40, None), 45.0, None, "pass", "inconclusive"),
        ((40, None), 39.0, None, "fail", "fail"),
    ],
)
def test_the_decision_rules(bounds, value, uncertainty, simple, guarded):
    row = {"output_dbm": value, "output_dbm_u": uncertainty}
    assert Limit("output_dbm", *bounds, {}).judge(row)[0] == simple
    assert Limit("output_dbm", *bounds, {}, guarded=True).judge(row)[0] == guarded


def test_a_guard_band_leaves_other_figures_to_their_own_rule():
    assert Limit("evm_rms_pct", None, 8, {}, guarded=True).judge({"evm_rms_pct": 7.9})[0] == "pass"


def test_a_guard_band_on_a_rig_with_no_uncertainty_is_warned_of_before_rf():
    plan = load_plan(ONE_LEVEL | {"decision_rule": "guard-band", "limits": {"gain_db": {"min": 9}}})
    assert any("states none" in text for text in plan.checked(load_rig("saleh"))[1])


def test_a_step_has_no_rule_of_its_own():
    with pytest.raises(InputError, match="Put them at the top"):
        load_plan({"sequence": "datasheet", "step": [ONE_LEVEL | {"decision_rule": "simple"}]})


def pdf_text(path):
    pages = pypdf.PdfReader(path).pages
    return len(pages), " ".join(" ".join(page.extract_text().split()) for page in pages)


def test_a_certificate_has_all_that_is_signed_for(tmp_path):
    Image.new("CMYK", (3000, 600), "navy").save(logo := tmp_path / "our logo.JPG")
    report = {"company": NASTY, "logo": logo, "customer": "Orbit <Ltd>", "operator": "Bench 3"}
    plan = ONE_LEVEL | {"decision_rule": "guard-band", "report": report | {"signatures": "QA"}}
    plan["limits"] = {"output_dbm": {"min": 19.9}, "gain_db": {"min": 29}}
    with Rack("keysight", roles=["power_meter"], level_error_db=1) as rack:
        rig = one_sensor(rack)
        rig["source"]["certificate"] = {"number": 77120, "due": datetime.date(2020, 1, 31)}
        rig["power_meter"]["certificate"] = {"date": "2026-02-01", "due": "2999-02-01"}
        table = run(plan, rig=rig, out=tmp_path / "run", serial_number="SN 17")
    assert [each["verdict"] for each in table.attrs["limits"]] == ["fail", "pass"]
    assert sum("is overdue" in text for text in table.attrs["warnings"]) == 1
    logo.unlink()  # the run has its own copy
    assert main(["report", str(tmp_path / "run"), "--short", "--out", str(tmp_path)]) == 0
    pages, text = pdf_text(tmp_path / "certificate.pdf")
    assert pages <= 2 and pypdf.PdfReader(tmp_path / "certificate.pdf").pages[0].images
    wanted = [NASTY, "Orbit <Ltd>", "Bench 3", "SN 17", "Decision rule: guard band", "19.99 ± 0.24"]
    wanted += ["77120 — 2020-01-31, overdue", "2026-02-01 2999-02-01", "QA Name Date Signature"]
    full = pdf_text(tmp_path / "run/report.pdf")[1]
    assert [each for each in wanted if each not in text or each not in full] == []
    page = (tmp_path / "run/certificate.html").read_text("utf-8")
    assert "&lt;b&gt;A&amp;B" in page and "<b>A&B" not in page and "image/png;base64" in page
    lines = list(csv.DictReader((tmp_path / "run/limits.csv").open(encoding="utf-8-sig")))
    assert float(lines[0]["uncertainty"]) == pytest.approx(0.237, abs=5e-4)
    assert list(read_test(tmp_path / "run").misses.values()) == ["fail"]  # as a lot judges it


def test_the_dates_of_another_instrument_are_not_shown(tmp_path):
    with Rack("keysight", roles=["power_meter"]) as rack:
        rig = rack.rig()
        rig["source"]["certificate"] = {"serial": "MY1", "due": "2999-02-01"}
        table = run(ONE_LEVEL | {"limits": {"gain_db": {"min": 9}}}, rig=rig, out=tmp_path)
    assert any("serial number MY1" in text for text in table.attrs["warnings"])
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "2999-02-01" not in page and "Decision rule: simple acceptance" in page
    assert "rig file states none" in page and not (tmp_path / "certificate.pdf").exists()


@pytest.mark.parametrize("due", ["01/02/2027", "2027-13-01", 2027])
def test_a_doubtful_date_is_refused(due):
    with Rack("rs") as rack:
        rig = rack.rig()
    rig["supply"]["certificate"] = {"due": due}
    with pytest.raises(InputError, match=r"supply: certificate\.due: .* 2027-03-31"):
        load_rig(rig)


def test_who_signs_does_not_make_another_plan_of_it(tmp_path, monkeypatch):
    monkeypatch.setattr("ampbench.bench.runs.runner.Run.report", lambda *_, **__: None)
    for name in "AB":
        run(ONE_LEVEL | {"report": {"operator": name}}, rig="saleh", out=tmp_path / name)
    assert read_test(tmp_path / "A").plan == read_test(tmp_path / "B").plan


@pytest.mark.parametrize(
    ("mode", "kind"), [("P", "GIF"), ("1", "BMP"), ("LA", "PNG"), ("RGB", "WEBP"), ("L", "TIFF")]
)
def test_a_logo_is_read_however_it_was_saved(mode, kind):
    Image.new(mode, (30, 10)).save(saved := io.BytesIO(), kind)
    assert Image.open(io.BytesIO(read_logo(saved.getvalue()).content)).size == (30, 10)


@pytest.mark.parametrize("content", [b"%PDF-1.4", b"\x89PNG\r\n\x1a\n", b"<html>", SVG[:40]])
def test_a_logo_that_cannot_be_shown_is_refused_before_the_run(content, tmp_path):
    (logo := tmp_path / "logo.png").write_bytes(content)
    with pytest.raises(InputError, match=re.escape("Save it as PNG, JPEG or SVG")):
        load_plan(ONE_LEVEL | {"report": {"logo": logo}})


def test_a_logo_may_be_an_svg(tmp_path):
    (logo := tmp_path / "logo.svg").write_bytes(SVG)
    run(ONE_LEVEL | {"report": {"logo": logo}}, rig="saleh", out=tmp_path / "run")
    assert "Tested by" in pdf_text(tmp_path / "run/certificate.pdf")[1]
