"""A bench whose every error is drawn from the range that its rig states.

It shares no code with the budgets. Mismatch is exact, from complex reflections of random phase,
and the amplifier is Saleh's 2r / (1 + r^2), whose figures are known in closed form.
"""

import json
import os
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np

from ampbench.bench import run
from ampbench.bench.cli import main
from ampbench.dsp import Waveform

CARRIER_HZ, GAIN_DB, PSAT_DBM, H2_DBC, VOLTS, AMPS = 2e9, 30.0, 30.0, -35.0, 28.0, 0.1
SATURATING_MW = 4 * 10 ** ((PSAT_DBM - GAIN_DB) / 10)
IP1DB_DBM = 10 * np.log10(SATURATING_MW * (10**0.05 - 1))
TRUTH = {
    "small_signal_gain_db": GAIN_DB,
    "ip1db_dbm": IP1DB_DBM,
    "op1db_dbm": IP1DB_DBM + GAIN_DB - 1,
    "psat_dbm": PSAT_DBM,
    "peak_efficiency_pct": 100 * 10 ** (PSAT_DBM / 10 - 3) / (VOLTS * AMPS),
    "oip3_dbm": PSAT_DBM + 10 * np.log10(4),
    "h2_dbc": H2_DBC,
}
READER = {"linearity_db": 0.05, "repeatability_db": 0.01, "vswr": 1.15}
STATED = {
    "source": {"calibration_db": 0.25, "linearity_db": 0.04, "vswr": 1.2}
    | {"harmonics_dbc": -70, "im3_dbc": -95},
    "receiver": READER | {"calibration_db": 0.2, "flatness_db": 0.03},
    "analyzer": READER | {"calibration_db": 0.3},
    "power_meter": READER
    | {"calibration_db": 0.1, "path_db": 0.1, "path_input_vswr": 1.15, "path_output_vswr": 1.1},
    "supply": {"voltage_pct": 0.5, "current_pct": 1.0, "current_offset_a": 0.002},
}
CABLE = {"loss_db": 1.0, "uncertainty_db": 0.06, "input_vswr": 1.05, "output_vswr": 1.05}
PAD = {"loss_db": 30.0, "uncertainty_db": 0.1, "input_vswr": 1.15, "output_vswr": 1.1}
COUPLER = PAD | {"loss_db": 20.0}
AMPLIFIER_VSWR = 1.4
on_the_table = None


class Bench:
    def __init__(self, seed):
        self.rng, self._drawn = np.random.default_rng(seed), {}
        self.on, self.load = False, "amplifier"  # or "through", or the "sensor" on the cable

    def drawn(self, draw, *key):
        """Return an error that stays as it was first drawn."""
        if key not in self._drawn:
            self._drawn[key] = draw()
        return self._drawn[key]

    def within(self, bound, *key):
        return self.drawn(lambda: self.rng.uniform(-bound, bound), "bound", *key)

    def normal(self, expanded, *key):
        return self.drawn(lambda: self.rng.normal(0, expanded / 2), "normal", *key)

    def turn(self, *key):
        return self.drawn(lambda: np.exp(2j * np.pi * self.rng.random()), "phase", *key)

    def reflection(self, vswr, *key):
        return (vswr - 1) / (vswr + 1) * self.turn(*key)

    def instrument_db(self, role, level_dbm, order=1):
        """Linearity changes from one 10 dB range to the next, as where an attenuator switches."""
        stated = STATED[role]
        error_db = self.normal(stated["calibration_db"], role, order)
        error_db += self.within(stated["linearity_db"], role, "range", level_dbm // 10)
        return error_db + self.rng.normal(0, stated.get("repeatability_db", 0))

    def passed(self, start, stages, end, order=1):
        """Return the wave that falls on the end, over that which the start gives a matched load."""
        wave, behind = 1.0, self.reflection(*start, order)
        for name, stage in stages:
            loss_db = stage["loss_db"] + self.normal(stage["uncertainty_db"], name, order)
            s21 = 10 ** (-loss_db / 20) * self.turn(name, "phase", order)
            s11, s22 = (self.reflection(stage[k], name, k, order) for k in PAD if "vswr" in k)
            wave = wave * s21 / (1 - behind * s11)
            behind = s22 + s21**2 * behind / (1 - behind * s11)
        return abs(wave / (1 - behind * self.reflection(*end, order)))

    def sent(self):
        """Return what leaves the source, in root milliwatts, with its own intermodulation."""
        x = self.waveform.samples / np.sqrt(np.mean(np.abs(self.waveform.samples) ** 2))
        if np.ptp(np.abs(x)) > 0.5:  # two tones: |x|^2 x is 1.5 x, and products of half a tone
            size = 2 * 10 ** (STATED["source"]["im3_dbc"] / 20) * self.turn("im3")
            x = x + size * (np.abs(x) ** 2 - 1.5) * x
        return x * 10 ** ((self.level_dbm + self.instrument_db("source", self.level_dbm)) / 20)

    def incident(self):
        source, amplifier = (STATED["source"]["vswr"], "source"), (AMPLIFIER_VSWR, "input")
        return self.sent() * self.passed(source, [("cable", CABLE)], amplifier)

    def output(self):
        x = self.incident()
        return 10 ** (GAIN_DB / 20) * x / (1 + np.abs(x) ** 2 / SATURATING_MW)

    def at(self, role, order=1):
        """Return what falls on a reader."""
        source, reader = (STATED["source"]["vswr"], "source"), (STATED[role]["vswr"], role)
        way = [("coupler", COUPLER) if role == "power_meter" else ("pad", PAD)]
        if self.load == "amplifier":
            return self.output() * self.passed((AMPLIFIER_VSWR, "output"), way, reader, order)
        way = way if self.load == "through" else []
        return self.sent() * self.passed(source, [("cable", CABLE), *way], reader)

    def read_dbm(self, role, order=1, relative_db=0.0):
        level_dbm = dbm(self.at(role, order)) + relative_db
        return level_dbm + self.instrument_db(role, level_dbm, order)

    def sensor_dbm(self):
        return self.read_dbm("power_meter") if self.on else -110.0

    def samples(self, count):
        noise = 1e-7 * self.rng.normal(size=2 * count).view(complex)
        if not self.on:
            return noise
        lines = np.fft.fft(y := self.at("receiver"), norm="forward")
        strong, stated = np.flatnonzero(np.abs(lines) > 1e-6), STATED["receiver"]
        common_db = self.normal(stated["calibration_db"], "receiver", 1)
        common_db += self.rng.normal(0, stated["repeatability_db"])
        for line in strong:
            scale = 20 * np.log10(abs(lines[line])) // 10
            error_db = self.within(stated["linearity_db"], "receiver", "range", scale)
            error_db += self.within(stated["flatness_db"], line) if strong.size > 1 else 0
            lines[line] *= 10 ** ((common_db + error_db) / 20)
        return np.resize(np.fft.ifft(lines, y.size, norm="forward"), count) + noise

    def trace(self, centre_hz, span_hz, rbw_hz):
        at_hz = centre_hz + np.linspace(-span_hz / 2, span_hz / 2, 401)
        level_mw, order = np.full(at_hz.size, 1e-13), round(centre_hz / CARRIER_HZ)
        if self.on and order <= 2:
            own = 10 ** (STATED["source"]["harmonics_dbc"] / 20) * self.turn("harmonic")
            relative_db = 20 * np.log10(abs(10 ** (H2_DBC / 20) + own)) if order == 2 else 0.0
            lines = np.abs(np.fft.fft(self.waveform.samples))
            tone_hz = np.fft.fftfreq(lines.size, 1 / self.waveform.sample_rate_hz)[lines.argmax()]
            shape = 0.5 ** ((2 * (at_hz - order * (CARRIER_HZ + tone_hz)) / rbw_hz) ** 2)
            level_mw += shape * 10 ** (self.read_dbm("analyzer", order, relative_db) / 10)
        return at_hz, 10 * np.log10(level_mw)

    def rail(self):
        stated = STATED["supply"]
        amps_bound = AMPS * stated["current_pct"] / 100 + stated["current_offset_a"]
        volts = VOLTS + self.within(VOLTS * stated["voltage_pct"] / 100, "volts")
        return volts, AMPS + self.within(amps_bound, "amps")


def dbm(x):
    return 10 * np.log10(np.mean(np.abs(x) ** 2))


def rig_tables(*roles):
    driver = Path(__file__).with_name("drawn_drivers.py").as_posix()
    rig = {
        role: {
            "driver": driver,
            "address": f"drawn {os.getpid()} {role}",
            "uncertainty": STATED[role],
        }
        for role in ("source", "supply", *roles)
    }
    if "power_meter" in rig:
        rig["power_meter"]["loss_db"] = COUPLER["loss_db"]
    if roles != ("power_meter",):
        rig["after"] = [PAD]
    amplifier = {"frequency_hz": CARRIER_HZ, "gain_db": GAIN_DB, "saturated_dbm": PSAT_DBM}
    amplifier |= {"max_input_dbm": 15, "max_peak_input_dbm": 20, "ramp_step_db": 10}
    amplifier |= {"input_vswr": AMPLIFIER_VSWR, "output_vswr": AMPLIFIER_VSWR}
    amplifier |= {"witness_tolerance_db": 2, "accept_blind_start": True}
    return rig | {"amplifier": amplifier, "before": [CABLE], "rail": [{"voltage_v": VOLTS}]}


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def _calibrated(bench, rig, folder, reference):
    path, bench.load = Path(folder, "rig.toml"), "through"
    path.write_text("".join(f"{key} = {_toml(value)}\n" for key, value in rig.items()))
    saved = Path(folder, "calibration.json")
    options = ["--yes", "--reference", reference, "--input-dbm", "-5", "--out", str(saved)]
    with redirect_stdout(StringIO()), redirect_stderr(said := StringIO()):
        assert main(["calibrate", str(path), *options]) == 0, said.getvalue()
    return rig | {"calibration": {"file": saved.as_posix(), "uncertainty_db": 0}}


def _with_the_input_measured(bench, rig):
    bench.load, bench.on, bench.level_dbm = "sensor", True, -10.0
    bench.waveform = Waveform(np.ones(4, complex), 1e6)
    measured = {"source_dbm": -10, "input_dbm": bench.sensor_dbm(), "read_by": "power_meter"}
    return rig | {"measured_input": measured}


POWER = {"sequence": "cw", "cw": {"am_pm": False}}
POWER["sweep"] = {"input_dbm": [-29.5, -28.5, -27.5, -6, -5, -4, -3, -2, -1, 3, 5, 6, 7, 8]}
TONES = {"sequence": "two-tone", "sweep": {"input_dbm": [-25, -23]}}
HARMONICS = {"sequence": "harmonics", "sweep": {"input_dbm": -15}, "harmonics": {"orders": 2}}
SET_UPS = {
    "one sensor": (("power_meter",), None, [POWER]),
    "through": (("analyzer", "power_meter"), "sensor", [POWER, HARMONICS]),
    "own scales": (("receiver",), None, [TONES]),
}


def errors(set_up, seed):
    """Measure one drawn bench; return each figure's error over its expanded uncertainty."""
    global on_the_table
    bench = on_the_table = Bench([seed, *set_up.encode()])
    roles, reference, steps = SET_UPS[set_up]
    rig = rig_tables(*roles)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        if reference:
            rig = _calibrated(bench, rig, folder, reference)
        elif set_up == "one sensor":
            rig = _with_the_input_measured(bench, rig)
        bench.load, bench.on = "amplifier", False
        table = run({"sequence": "datasheet", "step": steps}, rig=rig)
    row = table.iloc[-1].dropna().to_dict()  # the source is still as it was for this row
    truth = TRUTH | {"input_dbm": dbm(bench.incident()), "output_dbm": dbm(bench.output())}
    truth["gain_db"] = truth["output_dbm"] - truth["input_dbm"]
    for step in table.attrs["summary"]["steps"].values():
        row |= step.get("groups", [{}])[0]
    return {key: (row[key] - truth[key]) / row[f"{key}_u"] for key in truth if key in row}


def coverage_pct(set_up, benches):
    """Return by figure how often its interval held the truth, and the spread of the errors.

    The spread is the RMS error over the standard uncertainty, which is 1 for a true budget.
    """
    found = [errors(set_up, seed) for seed in range(benches)]
    shares = {key: np.array([each[key] for each in found]) for key in found[0]}
    return {
        key: (100 * np.mean(np.abs(each) <= 1), 2 * np.sqrt(np.mean(each**2)))
        for key, each in shares.items()
    }
