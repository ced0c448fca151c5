"""`optimize`, `acm`, and a link's file through `generate` and `analyze`, as a user runs them."""

import json
import tracemalloc
import warnings
from dataclasses import replace
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pytest
from command_output import printed, refused
from transponder import downlink, output_lines, required_psnr_db

from ampbench.bench import run
from ampbench.bench.cli import main
from ampbench.bench.runs.plan import load_plan
from ampbench.dsp.constellations import Constellation
from ampbench.dsp.dvbs2.frame_errors import FrameChannel
from ampbench.dsp.dvbs2.modcods import DesignedModcod
from ampbench.dsp.dvbs2.transmitter import random_payload
from ampbench.dsp.fec import CodedModulation, dvb_code
from ampbench.dsp.fec.error_rates import Threshold
from ampbench.dsp.transmit import shape
from ampbench.dsp.twin import RangeWarning, fit_model
from ampbench.instruments import load_rig
from ampbench.instruments.formats import open_recording
from ampbench.instruments.formats.links import link_file, load_link
from ampbench.sequences.core.point import Point, Result
from ampbench.sequences.modulated import link_search, link_twin, optimize
from ampbench.sequences.modulated.acm import Acm
from ampbench.sequences.modulated.link_aims import Aim, BitRateAim

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("ampbench.reports.write_report", lambda *_, **__: None)


def hurry(patch):
    """One start, one finalist, and few frames: these tests ask for tenths of a decibel."""
    starts, threshold = Aim.starts, FrameChannel.threshold
    patch.setattr(Aim, "starts", lambda self, bits: starts(self, bits)[:1])
    for module, name, value in [
        (link_search, "_FINALISTS", 1),
        (link_search, "_RECODED", 0),
        (link_twin, "_DECODED_SYMBOLS", 1),
        (link_twin, "_RANKING_FER", 0.25),
    ]:
        patch.setattr(module, name, value)
    patch.setattr(
        FrameChannel,
        "threshold",
        lambda self, start_db, seed, **_: threshold(self, start_db, fer=0.2, frames=1, seed=seed),
    )


@pytest.fixture
def quick_search(monkeypatch):
    hurry(monkeypatch)


@pytest.fixture(scope="module")
def standard(tmp_path_factory):
    """The folder of the best standard link for 106 Mbit/s in 35.75 MHz."""
    out = tmp_path_factory.mktemp("links") / "standard"
    command = "optimize --bit-rate 106M --bandwidth 35.75M --standard --predistortion block"
    with pytest.MonkeyPatch.context() as patch:
        hurry(patch)
        every = BitRateAim.standards
        only = "16APSK 5/6", "16APSK 8/9"
        patch.setattr(
            BitRateAim, "standards", lambda aim: [e for e in every(aim) if e.name in only]
        )
        assert main([*command.split(), "--symbols", "1000", "--out", str(out)]) == 0
    return out


@pytest.fixture
def designed(tmp_path, monkeypatch):
    """The file of a link with lopsided points of its own, short frames and no predistorter."""
    monkeypatch.chdir(tmp_path)
    points = Constellation([1, 1j, -1.1, -0.9j, 2 + 2j, -2 + 1.8j, -2.2 - 2j, 1.9 - 2j])
    coded = CodedModulation(dvb_code("1/2", "short"), points, (2, 0, 1))
    own = {"modcod": DesignedModcod.of(coded, 6.0), "predistorter": None}
    link = replace(load_link(Path(__file__).parents[1] / "stored/2/link.json"), **own)
    Path("own.json").write_text(json.dumps(link_file(link)))
    return "own.json"


@pytest.mark.long
def test_a_standard_link_keeps_to_its_band_and_beats_the_plain_one(standard):
    link = json.loads((standard / "link.json").read_text())
    assert (link["modcod"], link["rolloff"], link["pilots"]) == ("16apsk-5/6", 0.05, True)
    # A frame of 16,686 symbols has a data field of 53,760 bits (EN 302 307-1, tables 5a and 11).
    assert link["bit_rate_bps"] == pytest.approx(link["symbol_rate_hz"] * 53760 / 16686)
    assert 106e6 <= link["bit_rate_bps"] < 106.01e6 and link["symbol_rate_hz"] * 1.05 <= 35.75e6
    assert 88.3 < link["required_psat_n0_dbhz"] < 88.7
    summary = json.loads((standard / "run.json").read_text())["summary"]
    assert 1.2 < summary["saving_over_none_db"] < 1.8 and summary["acpr_cost_db"] > 3
    assert "Cost in ACPR" in (standard / "report.html").read_text()


@pytest.mark.long
def test_the_winners_plan_sends_the_same_frames_again(standard, monkeypatch):
    monkeypatch.setattr(FrameChannel, "threshold", lambda self, db, **_: Threshold(db, db, db, 0))
    again = run(standard / "winner.toml", rig="transponder").iloc[0]
    first = json.loads((standard / "rows.jsonl").read_text().splitlines()[0])
    assert (again.mer_db, again.acpr_db) == pytest.approx((first["mer_db"], first["acpr_db"]))


@pytest.mark.long
def test_its_frames_bring_a_stream_through_a_separate_transponder(
    standard, shared, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    rng, link = np.random.default_rng(3), json.loads((standard / "link.json").read_text())
    Path("sent.ts").write_bytes(stream := random_payload(101, rng))
    files = ["--link", standard / "link.json", "--payload", "sent.ts", "--out", "frames.cf32"]
    made = printed(capsys, "generate", *files, "--sps", 2)
    sent = np.fromfile("frames.cf32", np.complex64)
    level, hz = np.abs(np.fft.fft(sent)) ** 2, np.fft.fftfreq(sent.size, 1 / made["sample_rate_hz"])
    assert level[np.abs(hz) > link["bandwidth_hz"] / 2].sum() < 1e-8 * level.sum()  # so no seam
    options = {"turns": 2, "offset_hz": 4e5}
    downlink(shared / "dvbs2", sent, made["symbols"], link, 88.85, rng, **options).tofile("y.cf32")
    read = ["y.cf32", "--sample-rate", made["sample_rate_hz"], "--payload-out", "got.ts"]
    assert printed(capsys, "analyze", *read, "--dvbs2")["frames"] == 2 * made["frames"] == 6
    assert Path("got.ts").read_bytes() == 2 * stream


@pytest.mark.parametrize("suffix", ["sigmf-meta", "wv", "bin"])
def test_a_designed_link_gives_its_stream_back(designed, capsys, suffix):
    out = f"frames.{suffix}"
    made = printed(
        capsys,
        "generate",
        "--link",
        designed,
        "--frames",
        13,
        "--payload-out",
        "a.ts",
        "--out",
        out,
    )
    assert open_recording(out).length == made["samples"] > 61440 * 4  # more than one piece
    found = printed(capsys, "analyze", out, "--dvbs2", "--link", designed, "--payload-out", "b.ts")
    assert (found["frames"], found["modcod"]) == (13, "8 designed points 1/2")
    assert found["mer_db"] > 50 and Path("a.ts").read_bytes() == Path("b.ts").read_bytes()


def test_generating_takes_no_more_memory_for_a_longer_stream(designed, capsys):
    peaks = []
    for frames in 30, 30, 120:
        tracemalloc.start()
        printed(capsys, "generate", "--link", designed, "--frames", frames, "--out", "f.ci16")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


@pytest.mark.long
def test_a_capture_of_another_link_gives_a_message_and_no_stream(standard, designed, capsys):
    printed(capsys, "generate", "--link", designed, "--frames", 4, "--out", "own.sigmf-meta")
    other = "--modcod qpsk-1/2-short --symbol-rate 32.901M --frames 3 --out qpsk.sigmf-meta"
    printed(capsys, "generate", *other.split())
    keep, link = ["--dvbs2", "--payload-out", "got.ts"], ["--link", standard / "link.json"]
    assert "another link: it holds QPSK 1/2" in refused(
        capsys, "analyze", "qpsk.sigmf-meta", *keep, *link
    )
    found = printed(capsys, "analyze", "own.sigmf-meta", *keep, *link, status=1)
    assert "may be of another link" in found["failure"]
    found = printed(capsys, "analyze", "own.sigmf-meta", *keep, status=1)
    assert any("Give that with --link" in warning for warning in found["warnings"])
    assert not Path("got.ts").exists()


def test_bad_input_to_generate_is_refused_by_its_cause(designed, capsys):
    generate, plain = (
        ["generate", "--out", "f.cf32", "--link"],
        json.loads(Path(designed).read_text()),
    )
    for change, message in [
        ({"ibo_db": 0.0}, "was altered"),
        ({"bit_order": [0, 1, 2]}, "was altered"),
        ({"constellation": None}, "damaged"),
        ({"version": 2}, "Upgrade"),
        ({"format": "ampbench-model"}, "is no link"),
    ]:
        Path("bad.json").write_text(json.dumps(plain | change))
        assert message in refused(capsys, *generate, "bad.json")
    Path("cut.ts").write_bytes(random_payload(5000, np.random.default_rng(0))[:-1])
    assert "939,999 bytes" in refused(capsys, *generate, designed, "--payload", "cut.ts")
    assert "describes the signal" in refused(capsys, *generate, designed, "--symbol-rate", "1M")
    assert "the disk has" in refused(capsys, *generate, designed, "--frames", "1e13")
    assert not Path("f.cf32").exists()


def test_a_bit_rate_beyond_the_band_is_refused_with_the_most_that_it_can_carry(tmp_path, capsys):
    options = ["optimize", "--bandwidth", "10M", "--out", tmp_path / "a"]
    # 256APSK 3/4 has 48,328 bits in 8,370 symbols, at 10 / 1.05 MBd.
    assert "most that it can is 54.99 Mbit/s" in refused(capsys, *options, "--bit-rate", "55M")
    assert [entry.name for entry in BitRateAim(54.99e6, 10e6, True).standards()] == ["256APSK 3/4"]
    assert "--bit-rate and --bandwidth" in refused(capsys, *options)
    assert not (tmp_path / "a").exists()


@pytest.mark.long
def test_acm_gives_each_modcod_with_and_without_predistortion(tmp_path, capsys, quick_search):
    names = "qpsk-3/4-short,16apsk-3/4-short"
    options = ["--modcods", names, "--predistortion", "static", "--criterion", "information"]
    table = printed(capsys, "acm", *options, "--rig", "dvb-ka", "--out", tmp_path)["summary"]
    qpsk, _, plain, static = table["modcods"]
    assert qpsk["ibo_db"] < 2 < plain["ibo_db"] and qpsk["bit_rate_bps"] < plain["bit_rate_bps"]
    assert qpsk["total_degradation_db"] < static["total_degradation_db"]
    assert static["total_degradation_db"] < plain["total_degradation_db"] - 0.4
    assert len((tmp_path / "acm.csv").read_text().splitlines()) == 5
    assert "Bit rate against saturated power" in (tmp_path / "report.html").read_text()


def test_acm_marks_what_another_modcod_beats_in_both_ways():
    needs = {"a": (1, 80), "b": (2, 83), "c": (3, 82), "d": (3, 82.5), "e": (4, None)}
    blank = dict.fromkeys(["ibo_db", "obo_db", "total_degradation_db", "acpr_db", "clipped"])
    rows = [
        blank
        | {"modcod": name, "predistortion": "none"}
        | {"bit_rate_bps": rate, "required_psat_n0_dbhz": power}
        for name, (rate, power) in needs.items()
    ]
    summary = Acm.summarise(None, rows)
    assert summary["never_worth_using_with_none"] == "b, d, e"
    assert [line["beaten_by"] for line in summary["modcods"]] == [None, "c", None, "c", None]


@pytest.mark.long
def test_optimize_beats_the_standard_on_a_separate_model(shared, tmp_path, capsys, quick_search):
    out = tmp_path / "best"
    options = ["--bits", 4, "--symbols", 16384, "--predistortion", "block", "--out", out]
    found = printed(capsys, "optimize", *options)
    winner, standard, plain = found["rows"]
    assert (standard["constellation"], plain["predistortion"]) == ("32apsk-4/5", "none")
    assert found["summary"]["saving_db"] > 0.3 and found["summary"]["saving_over_none_db"] > 2.7
    assert max(abs(row["prediction_error_db"]) for row in found["rows"]) < 0.15
    points = np.array(json.loads((out / "constellation.json").read_text())["points"]) @ [1, 1j]
    sent, symbols = (
        np.fromfile(out / "waveform.sigmf-data", np.complex64),
        np.load(out / "symbols.npy"),
    )
    lines = output_lines(shared / "dvbs2", sent, symbols.size, winner["ibo_db"])
    psnr_db = required_psnr_db(lines, symbols, points, 4, draws=3)
    assert psnr_db == pytest.approx(winner["required_psnr_db"], abs=0.1)
    assert f"{winner['predicted_required_psnr_db']:.2f}" in (out / "report.html").read_text()
    link = load_link(out / "link.json")
    assert link.required_psat_n0_dbhz - 10 * np.log10(27.5e6) < 15.45
    assert f"bit_order = {list(link.modcod.bit_order)}" in (out / "winner.toml").read_text()
    again = run(out / "winner.toml", rig="transponder")
    assert again.required_psnr_db[0] == pytest.approx(winner["required_psnr_db"], abs=1e-3)


@pytest.mark.long
def test_optimize_backs_off_just_enough_for_a_mask_and_an_acpr(
    tmp_path, capsys, no_report, quick_search, monkeypatch
):
    # The frames' threshold plays no part here.
    monkeypatch.setattr(FrameChannel, "threshold", lambda self, db, **_: Threshold(db, db, db, 0))
    mask = tmp_path / "mask.csv"
    mask.write_text("offset_symbol_rates,level_db\n0.7,-20\n1.5,-36\n")
    options = ["--bits", 1.5, "--symbols", 8192, "--predistortion", "none", "--rig", "dvb-ka"]
    options.append("--standard")
    found = printed(
        capsys, "optimize", *options, "--acpr-db", -28, "--mask", mask, "--out", tmp_path / "a"
    )
    winner = found["rows"][0]
    assert 0 <= min(-28 - winner["acpr_db"], winner["mask_margin_db_low"]) < 0.6
    assert [limit["verdict"] for limit in found["limits"]] == ["pass", "pass"]
    assert "No MODCOD carries 7" in refused(
        capsys, "optimize", "--bits", 7, "--out", tmp_path / "b"
    )
    wrong = ["--bits", 4, "--acpr-db", 30, "--out", tmp_path / "b"]
    assert refused(capsys, "optimize", *wrong).startswith("Error: --acpr-db: 30")
    assert not (tmp_path / "b").exists()


@pytest.mark.long
def test_the_search_keeps_inside_the_range_of_a_fitted_amplifier():
    rng, saleh = np.random.default_rng(0), lambda x: 2 * x / (1 + np.abs(x) ** 2)
    x = shape(rng.choice([1, 1j, -1, -1j], 4000), sps=4, rolloff=0.3)
    x *= 0.6 / np.abs(x).max()  # its peaks stop 4.4 dB short of saturation
    model = fit_model(x, saleh(x), kind="table", cyclic=True).model
    search = load_plan({"sequence": "optimize", "optimize": {"bits": 2}}).sequence
    with load_rig({"simulator": {"amplifier": model}}) as rig, warnings.catch_warnings():
        search.points(rig)
        links = search._bench.twin_links(rig, learns_rings=False)
        warnings.simplefilter("error", RangeWarning)
        for method in "none", "block":
            found = links.moved(search._aim.standards()[0], method, steps=60)
            sent = links.signal(found.entry).shaped(found.at.sent)
            rig.play(sent, input_dbm=found.input_dbm)
            rig.capture(1000, sample_rate_hz=sent.sample_rate_hz)
        with pytest.raises(RangeWarning):  # and it stays no lower than it must
            rig.play(sent, input_dbm=found.input_dbm + 2.5)
            rig.capture(1000, sample_rate_hz=sent.sample_rate_hz)


def test_a_design_that_loses_on_the_rig_gives_way_to_the_standard(monkeypatch):
    aim = {"bit_rate_bps": 106e6, "bandwidth_hz": 35.75e6}
    search = load_plan({"sequence": "optimize", "optimize": aim}).sequence
    links = {name: MagicMock() for name in optimize.CASES}
    search._found = found = optimize._Found(MagicMock(), links)
    for (name, link), needed in zip(links.items(), [88.05, 87.97, 89.38], strict=True):
        found.measured[link] = Result({"origin": name, "required_psat_n0_dbhz": needed}), link
    monkeypatch.setattr(optimize, "model_file", lambda model: {})
    monkeypatch.setattr(optimize, "_search_traces", lambda search: {})
    row = search.acquire(Point({"case": "winner"}, 0.0), None)().row
    assert (row["origin"], row["link_psat_n0_dbhz"]) == ("standard", 87.97)
