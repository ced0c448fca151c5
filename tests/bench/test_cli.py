import json
import signal
import subprocess
import sys
from importlib import metadata

import numpy as np
import pytest
from sample_files import SAMPLES, write_sample
from transmitter import modulate

from ampbench.bench.cli import COMMANDS, main
from ampbench.bench.cli.common import print_table
from ampbench.instruments import InstrumentError, formats

GENERATE = ["generate", "--constellation", "16QAM", "--symbol-rate", "2.5 MHz", "--symbols", "200"]


def printed(capsys, *args):
    assert main([*map(str, args), "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_help_and_version_import_nothing_heavy():
    script = (
        "import sys; from ampbench.bench.cli import main, COMMANDS\n"
        "for args in [['--version'], [], *([name, '--help'] for name in COMMANDS)]:\n"
        "    assert main(args) == 0\n"
        "assert not {'numpy', 'pydantic', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    out = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert out.startswith(f"ampbench {metadata.version('ampbench')}\n")
    assert all(f"Usage: ampbench {name}" in out for name in COMMANDS)


def test_help_lists_every_command_once_under_its_job(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert main(["--help"]) == 0
    jobs = {}
    for section in capsys.readouterr().out.split("Options:")[1].split("\n\n")[1:]:
        title, *lines = section.splitlines()
        jobs[title] = [line.split()[0] for line in lines]  # a wrapped line would add a stray word
    assert sorted(name for names in jobs.values() for name in names) == sorted(COMMANDS)
    assert {"check", "run"} <= set(jobs["Measure an amplifier:"])
    assert {"doctor", "calibrate"} <= set(jobs["Set up a rig:"])


def test_info(tmp_path, capsys):
    facts = printed(capsys, "info", write_sample(tmp_path, "16.wav"), "--start", 10, "--count", 50)
    assert (facts["sample_rate_hz"], facts["samples"], facts["channels"]) == (1e6, 50, 1)
    assert facts["rms"] == pytest.approx(np.sqrt(np.mean(abs(SAMPLES[10:60]) ** 2)))
    (tmp_path / "a").write_bytes(bytes(16))
    facts = printed(capsys, "info", tmp_path / "a", "--format", "CI16")
    assert (facts["sample_rate_hz"], facts["rms"], facts["power_dbfs"]) == (None, 0, None)


def test_info_on_an_iqw_gives_only_what_holds_in_both_orders(shared, capsys):
    path = shared / "formats/daiex/FromFSW_1ch_asiqw.iqw"
    facts = printed(capsys, "info", path)
    assert (facts["samples"], facts["peak"]) == (1001, None)
    assert facts["rms"] == pytest.approx(0.0001040327)
    assert main(["info", str(path), "--count", "10"]) == 2


def test_info_gives_an_analysers_power(shared, capsys):
    assert main(["info", str(shared / "formats/daiex/FromFSW_1ch_WithPreview.iq.tar")]) == 0
    assert "-66.65 dBm in 50 Ω" in capsys.readouterr().out


def test_generate_agrees_with_a_textbook_transmitter(tmp_path, capsys):
    out, sent = tmp_path / "a.npy", tmp_path / "s.npy"
    facts = printed(capsys, *GENERATE, "--sps", 2.5, "--out", out, "--symbols-out", sent)
    assert (facts["samples"], facts["sample_rate_hz"]) == (500, 6.25e6)
    expected = modulate(np.tile(np.load(sent), 3), 200 + np.arange(500) / 2.5, 0.35)
    assert abs(np.load(out) - expected).max() < 0.005  # the textbook pulse is cut at 24 symbols
    first = out.read_bytes()
    for seed in 1, 2:
        printed(capsys, *GENERATE, "--sps", 2.5, "--out", out, "--seed", seed)
        assert (out.read_bytes() == first) == (seed == 1)


def test_a_printed_constellation_is_a_constellation_file(tmp_path, capsys):
    shown = printed(capsys, "constellation", "32APSK-4/5", "--out", tmp_path / "saved.json")
    (tmp_path / "printed.json").write_text(json.dumps(shown))
    for name in "saved.json", "printed.json":
        again = printed(capsys, "constellation", tmp_path / name)
        assert np.array(again["points"]) == pytest.approx(np.array(shown["points"]))
    assert main(["constellation", "qpsk"]) == 0
    assert "1.414" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["infoo"], "No such command"),
        (["info", "missing\x1b[2J.wav"], r"missing\x1b[2J.wav"),
        (["info", "x" * 5000], "too long"),
        (["info", "a.cf32", "--format", "cf23"], "Did you mean 'cf32'"),
        (["info", "a.cf32", "--start", "100"], "--start"),
        (["info", "a.cf32", "--start", "-1"], "--start"),
        (["info", "a.cf32", "--count", "0"], "--count"),
        (["info", "a.cf32", "--channel", "2"], "no channel 2"),
        (["info", "a.cf32", "--sample-rate", "0"], "--sample-rate"),
        (["info", "a.cf32", "--sample-rate", "nan"], "--sample-rate"),
        (["analyze", "a.cf32"], "--sample-rate"),
        (["analyze", "16.wav", "--rolloff", "35"], "roll-off"),
        (["analyze", "16.wav", "--symbol-rate", "5M"], "symbol rate"),
        (["analyze", "16.wav", "--equalizer", "lms"], "cma+sdd"),
        (["analyze", "16.wav", "--reference", "prbs8"], "prbs9"),
        (["analyze", "16.wav", "--reference", "pbrs15"], "--reference"),
        (["analyze", "16.wav", "--acpr-width", "-1"], "--acpr-width"),
        (["analyze", "16.wav", "--out", "a.cf32"], "is a file"),
        (["analyze", "pairs.npy", "--symbols-out", "./pairs.npy"], "same file"),
        (["constellation", "16qm"], "Did you mean '16qam'"),
        (["constellation", "mine.json"], "no such file"),
        ([*GENERATE, "--out", "b.xyz"], ".sigmf-meta"),
        ([*GENERATE, "--out", "a.cf32/b.wv"], "cannot be written"),
        ([*GENERATE, "--out", "b.wv", "--symbols-out", "s.txt"], ".npy"),
        ([*GENERATE, "--out", "b.wv", "--symbols", "1e12"], "at most"),
        ([*GENERATE, "--out", "b.wv", "--symbols", "0"], "at least one"),
        ([*GENERATE, "--out", "b.wv", "--sps", "1"], "--sps"),
        ([*GENERATE, "--out", "b.wv", "--symbol-rate", "-1"], "--symbol-rate"),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
def test_bad_input_gives_status_2_and_touches_nothing(tmp_path, monkeypatch, capsys, args, cause):
    monkeypatch.chdir(tmp_path)
    files = {write_sample(tmp_path, name) for name in ("a.cf32", "16.wav", "pairs.npy")}
    assert main([*args, "--json"]) == 2
    out, err = capsys.readouterr()
    assert cause in err
    assert (out, err.count("Error:"), set(tmp_path.iterdir())) == ("", 1, files)


@pytest.mark.parametrize(("error", "status"), [(InstrumentError, 3), (KeyError, 70)])
def test_only_debug_shows_a_traceback(monkeypatch, capsys, error, status):
    def fail(*args, **options):
        raise error("the cause")

    monkeypatch.setattr(formats, "open_recording", fail)
    for flags in [], ["--debug"]:
        assert main(["info", "a", *flags]) == status
        err = capsys.readouterr().err
        assert "the cause" in err
        assert ("Traceback" in err) == bool(flags)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_clean_up_runs_to_its_end_through_two_signals(tmp_path, monkeypatch, number, status):
    steps, before = [], signal.getsignal(number)

    def interrupted(*args, **options):
        try:
            signal.raise_signal(number)
            steps.append("went on")
        finally:
            signal.raise_signal(number)
            steps.append("cleaned up")

    monkeypatch.setattr(formats, "write_waveform", interrupted)
    files = ["--out", str(tmp_path / "a.wv"), "--symbols-out", str(tmp_path / "s.npy")]
    assert main([*GENERATE, *files]) == status
    assert (steps, list(tmp_path.iterdir())) == (["cleaned up"], [])
    assert signal.getsignal(number) == before


def test_a_table_that_is_a_little_too_wide_narrows_its_gaps_and_breaks_no_word(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "32")
    print_table(["row", "predistortion", "MODCOD"], [[2, "none", "16apsk-77/90"]])
    words = capsys.readouterr().out.split()
    assert "predistortion" in words and "16apsk-77/90" in words
