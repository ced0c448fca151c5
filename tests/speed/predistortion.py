"""The amplifier models, the predistorters and the search, each beside its target.

    python tests/speed/predistortion.py [models] [linearity] [terms] [degradation] [optimize]

Each stored waveform is scored again on the separate model in tests/support/transponder.py. Times
are CPU seconds on one thread. The status is 1 if a target is missed.
"""

import contextlib
import io
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ampbench import reports
from ampbench.bench import cli, run
from ampbench.dsp.constellations import named_constellation
from ampbench.dsp.waveform import Waveform
from ampbench.instruments import load_rig, save_predistorter
from ampbench.sequences.core.drive import Drive, drive_to
from ampbench.sequences.dpd.loop import linearise

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))
from exported import apply_export, sixteen_bits
from transponder import output_lines, required_psnr_db

SHARED = Path(__file__).resolve().parents[3] / "shared"
PAIRS = {
    "APA_200MHz": ("train", -38.9),
    "DPA_200MHz": ("train", -35.6),
    "DPA_160MHz": ("val", -40.4),
}
METHODS = ("none", "static", "dynamic", "dynamic5", "block")
# Each method's IBO, and its reference value or its highest total degradation.
LINKS = {
    "32apsk-4/5": [(7.5, 4.66), (4.5, 3.3), (3, 2.75), (3, 2.75), (2, 2.35)],
    "16apsk-3/4": [(4, 2.64), (2, 2.0), (1.5, 1.75), (1.5, 1.75), (1, 1.6)],
}
APA_HZ = 983.04e6


def most(name, value, target):
    return name, f"{value:.2f}", f"<= {target:.2f}", value <= target


def least(name, value, target):
    return name, f"{value:.2f}", f">= {target:.2f}", value >= target


def near(name, value, target, within=0.15):
    return name, f"{value:.2f}", f"{target:.2f} ± {within}", abs(value - target) <= within


def command(*args):
    started = time.process_time()
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()),
    ):
        assert cli.main([*map(str, args), "--json"]) == 0, args
    return json.loads(out.getvalue()), time.process_time() - started


def recording(name, part):
    return SHARED / "recordings/opendpd" / name / f"{part}.csv"


def samples(name, part):
    return np.loadtxt(recording(name, part), delimiter=",", skiprows=1) @ [1, 1j]


def fitted(name, out, *more):
    rate_hz = json.loads(recording(name, "").with_name("spec.json").read_text())["input_signal_fs"]
    into, output = (recording(name, f"{PAIRS[name][0]}_{side}") for side in ("input", "output"))
    return command(
        "fit", "--input", into, "--output", output, "--sample-rate", rate_hz, "--out", out, *more
    )


def models(folder):
    for name, (_, reference_db) in PAIRS.items():
        for more in [], ["--count", 6000]:
            seconds = fitted(name, folder / "m.json", *more)[1]
            command(
                "apply",
                folder / "m.json",
                "--input",
                recording(name, "test_input"),
                "--out",
                folder / "y.npy",
            )
            y = samples(name, "test_output")
            nmse_db = 20 * np.log10(
                np.linalg.norm(np.load(folder / "y.npy") - y) / np.linalg.norm(y)
            )
            if more:
                yield f"{name}, from 6,000 samples: NMSE, dB", f"{nmse_db:.2f}", "", True
            else:
                yield most(f"{name}: NMSE on the test part, dB", nmse_db, reference_db + 0.3)
                yield most(f"{name}: time to fit, s", seconds, 10)


def loop(part):
    lines = np.fft.fft(samples("APA_200MHz", part))
    lines[np.abs(np.fft.fftfreq(lines.size, 1 / APA_HZ)) > 102e6] = 0  # the seam's splatter
    return Waveform(np.fft.ifft(lines).astype(np.complex64), APA_HZ)


def acpr_db(shot):
    y = shot.capture.samples[0]
    at, level = np.fft.fftfreq(y.size, 1e6 / APA_HZ), np.abs(np.fft.fft(y)) ** 2
    sides = [level[np.abs(at - centre) < 90].sum() for centre in (-200, 200)]
    return 10 * np.log10(max(sides) / level[np.abs(at) < 100].sum())


def terms(folder):
    test, train = loop("test_input"), loop("train_input")
    as_recorded = Drive("ibo_db", -10 * np.log10(np.mean(np.abs(test.samples) ** 2)))
    stored, table = folder / "p.json", folder / "p.csv"
    for kind in "gmp", "filter-curve-filter":
        fitted("APA_200MHz", folder / "apa.json", "--model", kind)
        with load_rig({"simulator": {"amplifier": str(folder / "apa.json")}}) as rig:
            before = drive_to(rig, test, as_recorded, None)
            same = Drive("output_dbm", before.output_dbm)
            for count, target_db in (32, 18), (64, 21):
                own = linearise(rig, train, output_dbm=same.value, terms=count).predistorter
                after_db = acpr_db(drive_to(rig, own(test), same, None))
                name = f"APA as {kind}, {own.core.size} terms: gained, dB"
                yield least(name, acpr_db(before) - after_db, target_db)
                save_predistorter(stored, own)
                command("export", stored, "--out", table, "--bits", 16)
                fixed = Waveform(apply_export(table, test.samples, sixteen_bits), APA_HZ)
                cost_db = acpr_db(drive_to(rig, fixed, same, None)) - after_db
                yield most("  lost in 16 bits, from the exported file, dB", cost_db, 0.5)


def linearity(folder):
    fitted("APA_200MHz", folder / "apa.json")
    twin, test = {"simulator": {"amplifier": str(folder / "apa.json")}}, loop("test_input")
    with load_rig(twin) as rig:
        as_recorded = Drive("ibo_db", -10 * np.log10(np.mean(np.abs(test.samples) ** 2)))
        before = drive_to(rig, test, as_recorded, None)
        predistorter = linearise(
            rig, loop("train_input"), output_dbm=before.output_dbm
        ).predistorter
        after = drive_to(rig, predistorter(test), Drive("output_dbm", before.output_dbm), None)
    yield "APA twin, its OFDM test signal: ACPR before, dB", f"{acpr_db(before):.2f}", "", True
    yield least("  gained at the same output, dB", acpr_db(before) - acpr_db(after), 18)
    signal = {"constellation": "64qam", "symbol_rate_hz": APA_HZ / 6, "rolloff": 0.2}
    plan = {"signal": signal | {"sample_rate_hz": APA_HZ}}
    plan["sweep"] = {"obo_db": 9, "predistortion": ["none", "inverse", "sample"]}
    none, inverse, sample = run(plan, rig=twin).acpr_db
    yield "APA twin, 64QAM at OBO 9 dB: ACPR before, dB", f"{none:.2f}", "", True
    yield "  gained by the inverse curve, dB", f"{none - inverse:.2f}", "", True
    yield least("  gained by the memory polynomial, dB", none - sample, 18)


def separately(sent, symbols, points, row, draws=8):
    symbols = np.load(symbols)
    lines = output_lines(
        SHARED / "dvbs2", np.fromfile(sent, np.complex64), symbols.size, row["ibo_db"]
    )
    return required_psnr_db(lines, symbols, points, row["bits_per_symbol"], draws=draws)


def degradation(folder):
    write_report, reports.write_report = reports.write_report, lambda *_, **__: None
    for name, targets in LINKS.items():
        for method, (ibo_db, target_db) in zip(METHODS, targets, strict=True):
            out, started = folder / f"{name[:2]}-{method}", time.process_time()
            plan = {"sequence": "total-degradation", "signal": {"constellation": name}}
            plan |= {
                "sweep": {"ibo_db": ibo_db, "predistortion": method},
                "store": {"captures": True},
            }
            row = run(plan, rig="transponder", out=out).iloc[0]
            seconds, value_db = time.process_time() - started, row.total_degradation_db
            judge = near if method == "none" else most
            yield judge(
                f"{name}, {method}, IBO {ibo_db}: total degradation, dB", value_db, target_db
            )
            files = out / "points/0/sent.sigmf-data", out / "points/0/symbols.npy"
            psnr_db = separately(*files, named_constellation(name).points, row)
            yield near("  on the separate model, dB", psnr_db - row.linear_esn0_db, value_db, 0.1)
            yield most("  time, training included, s", seconds, 20)
    reports.write_report = write_report


def optimize(folder):
    found, seconds = command("optimize", "--rig", "transponder", "--bits", 4, "--out", folder)
    winner, summary = found["rows"][0], found["summary"]
    yield least("4 bits: saved on 32APSK 4/5 with block, dB", summary["saving_db"], 0.3)
    yield least("  saved on it with none, dB", summary["saving_over_none_db"], 2.7)
    errors_db = [abs(row["prediction_error_db"]) for row in found["rows"]]
    yield most("  largest error of prediction, dB", max(errors_db), 0.15)
    points = np.array(json.loads((folder / "constellation.json").read_text())["points"]) @ [1, 1j]
    psnr_db = separately(folder / "waveform.sigmf-data", folder / "symbols.npy", points, winner, 2)
    yield near(
        "  the winner's PSNR on the separate model, dB", psnr_db, winner["required_psnr_db"], 0.1
    )
    yield most("  time, report included, s", seconds, 300)


def main():
    parts = {part.__name__: part for part in (models, linearity, terms, degradation, optimize)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    missed = 0
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            for name, value, target, met in parts[part](Path(folder)):
                print(
                    f"{name:<54}{value:>8}   {target:<14}{'MISSED' * (not met)}".rstrip(),
                    flush=True,
                )
                missed += not met
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
