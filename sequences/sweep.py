"""The modulated sweep: every combination of signal, predistorter, drive and noise."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from ..dsp.arrays import Traces
from ..dsp.constellations import Constellation, named_constellation
from ..dsp.errors import InputError, suggest
from ..dsp.metrics.errors import awgn_ber
from ..dsp.predistort import StaticPredistorter
from ..dsp.receive import Reception
from ..dsp.waveform import Waveform
from ..instruments.formats import load_constellation
from ..instruments.models import load_predistorter, predistorter_file
from ..instruments.rig import Levels, Rig
from ..instruments.settings import SettingsFile, blame
from .drive import DRIVE_KEYS, LEVELLED_DB, Drive, Shot, drive_to
from .modulated import acpr_channels, measure_shot, with_noise
from .sequence import Point, Result, Row, Sequence
from .signal import Signal, SignalSettings, Stream
from .sweep_settings import NOISE_KEYS, Axes, SweepSettings
from .training import StaticTrainer, Training, demodulate, training_labels

_METHODS = ("none", "static")
# The receiver's own estimates of these would hide the plan's values.
_RENAMED = {"symbols": "received_symbols", "symbol_rate_hz": "measured_symbol_rate_hz"}
_FIGURES = """
ibo_db obo_db input_dbm output_dbm gain_db esn0_db ebn0_db psnr_db mer_db evm_rms_pct evm_peak_pct
evm_rms_outer_pct evm_peak_outer_pct evm_rms_unequalized_pct mer_unequalized_db magnitude_error_pct
phase_error_deg iq_offset_db gain_imbalance_db quadrature_error_deg information_bits ber ber_low
ber_high ber_theory bit_errors bits ser ser_low ser_high symbol_errors slips offset_hz
measured_symbol_rate_hz received_symbols distinct_symbols papr_db papr_1e3_db papr_1e4_db
input_papr_db acpr_db acpr_lower_db acpr_upper_db occupied_bandwidth_hz
"""


@dataclass(frozen=True)
class Setup:
    """All that decides a capture. Points that differ only in their noise share one."""

    signal: Signal
    predistortion: str
    drive: Drive


@dataclass(frozen=True, eq=False)
class Acquired:
    """A capture without added noise, and how it came about."""

    setup: Setup
    shot: Shot
    levels: Levels
    target_dbm: float | None
    predistorter: StaticPredistorter | None
    training: Training | None
    measured: dict[float, tuple[Row, Traces]] = field(default_factory=dict)  # by centre frequency


class Sweep(Sequence):
    """EVM, BER, ACPR and the amplifier's curves, at each point of a grid."""

    settings_model = SweepSettings
    settings: SweepSettings
    figures = tuple(_FIGURES.split())
    labels = ("case", "repeat", "locked", "blind", *Axes.model_fields)
    headline = ("ibo_db", "obo_db", "evm_rms_pct", "mer_db", "ber", "acpr_db")

    def __init__(self, settings: SweepSettings, file: SettingsFile) -> None:
        super().__init__(settings, file)
        self._file = file
        self._constellations: dict[str, tuple[str, Constellation]] = {}
        self._saved: dict[str, StaticPredistorter] = {}
        self._signals: dict[tuple[SignalSettings, int], Signal] = {}
        self._last: Acquired | None = None
        self._trained: dict[Setup, Training] = {}
        self._plan = [(keys, self._setup(keys)) for keys in settings.combinations()]

    def _setup(self, keys: Row) -> Setup:
        """Load what one combination names, and spell its names as the rows will."""
        given = {key: keys[key] for key in SignalSettings.model_fields if key in keys}
        name = given.get("constellation", self.settings.signal.constellation)
        with blame("constellation"):
            given["constellation"], constellation = self._constellation(name)
        with blame("predistortion"):
            method = keys.get("predistortion", self.settings.predistortion.method)
            method = self._method(method, constellation)
        spelt = {"constellation": given["constellation"], "predistortion": method}
        keys.update({key: name for key, name in spelt.items() if key in keys})
        which = (self.settings.signal.model_copy(update=given), keys.get("repeat", 0))
        if which not in self._signals:
            self._signals[which] = Signal(which[0], constellation, which[1])
            self._check(self._signals[which])
        drive = next(Drive(key, keys[key]) for key in DRIVE_KEYS if key in keys)
        return Setup(self._signals[which], method, drive)

    def _constellation(self, name: str) -> tuple[str, Constellation]:
        if name not in self._constellations:
            path = self._file.find(name)
            constellation = (
                load_constellation(path, warn=self.warnings.append)
                if path
                else named_constellation(name)
            )
            self._constellations[name] = (name if path else name.strip().lower(), constellation)
        return self._constellations[name]

    def _method(self, name: str, constellation: Constellation) -> str:
        if name.strip().lower() in _METHODS:
            return name.strip().lower()
        if name not in self._saved:
            path = self._file.find(name)
            if path is None:
                raise InputError(
                    f"There is no method {name!r:.40}.{suggest(name, _METHODS)} Choose "
                    f"{', '.join(_METHODS)}, or a saved predistorter.json."
                )
            self._saved[name] = load_predistorter(path)
        if not self._saved[name].fits(constellation):
            raise InputError(
                f"{name} was trained for {self._saved[name].constellation.name}, and the plan "
                f"sends {constellation.name}. Pair them in a [[case]], or train it again."
            )
        return name

    def _check(self, signal: Signal) -> None:
        asked_hz, rate_hz = signal.settings.sample_rate_hz, signal.sample_rate_hz
        if asked_hz is not None and not math.isclose(asked_hz, rate_hz, rel_tol=1e-12):
            self.warnings.append(
                f"The sample rate is {rate_hz:.10g} Hz in place of {asked_hz:.10g}, so that the "
                "loop holds a whole number of samples."
            )
        channels = acpr_channels(signal.settings, self.settings.analysis)
        if 2 * channels["offset_hz"] < (1 - 1e-9) * (
            channels["width_hz"] + channels["adjacent_width_hz"]
        ):
            self.warnings.append("The adjacent channels overlap the main one. Check [analysis].")
        needed_hz = 2 * channels["offset_hz"] + channels["adjacent_width_hz"]
        if needed_hz > rate_hz * (1 + 1e-9):
            self.warnings.append(
                "The adjacent channels reach outside the capture, so there is no ACPR. Set "
                f"sample_rate_hz to {needed_hz:.6g} or more."
            )

    def points(self, rig: Rig) -> list[Point]:
        self._last, self._trained = None, {}
        return [
            Point(keys, setup.drive.input_dbm(rig), setup.drive.target_dbm(rig) is not None, setup)
            for keys, setup in self._plan
        ]

    def waveform(self, point: Point) -> Waveform:
        return _shaped(point.detail.signal, self._saved.get(point.detail.predistortion))

    def acquire(self, point: Point, rig: Rig) -> Acquired:
        setup: Setup = point.detail
        if self._last is not None and self._last.setup == setup:
            return self._last
        signal, training = setup.signal, None
        predistorter = self._saved.get(setup.predistortion)
        if setup.predistortion == "static":
            training = self._train(setup, rig)
            predistorter = training.predistorter
        rig.reseed(signal.seed(Stream.RIG))
        sent = _shaped(signal, predistorter)
        shot = drive_to(rig, sent, setup.drive, signal.settings.frequency_hz)
        target_dbm = setup.drive.target_dbm(rig)
        self._last = Acquired(setup, shot, rig.levels, target_dbm, predistorter, training)
        return self._last

    def _train(self, setup: Setup, rig: Rig) -> Training:
        if setup not in self._trained:
            rule, equalizer = self.settings.predistortion, self.settings.analysis.equalizer
            labels = training_labels(setup.signal, rule.symbols)
            trainer = StaticTrainer(setup.signal, labels, rule.iterations, rule.step, equalizer)
            self._trained[setup] = trainer.train(rig, setup.drive)
        return self._trained[setup]

    def analyse(self, point: Point, acquired: Acquired) -> Result:
        signal, shot, training = acquired.setup.signal, acquired.shot, acquired.training
        settings, labels, capture = signal.settings, signal.labels(), shot.capture
        row = point.keys | self._planned(point, acquired) | _levels(acquired)
        row |= _noise_levels(point.keys, row["obo_db"], signal.constellation, row["code_rate"])
        if (esn0_db := row["esn0_db"]) is not None and math.isfinite(esn0_db):
            rate_hz, rng = settings.symbol_rate_hz, signal.rng(Stream.NOISE)
            capture = with_noise(capture, esn0_db=esn0_db, symbol_rate_hz=rate_hz, rng=rng)
            if signal.constellation.labelled:
                row["ber_theory"] = float(awgn_ber(signal.constellation, np.array([esn0_db]))[0])
        analysis = self.settings.analysis
        got = demodulate(
            signal, capture.samples, capture.sample_rate_hz, labels, analysis.equalizer
        )
        received = {_RENAMED.get(key, key): value for key, value in got.figures.items()}
        row |= {key: value for key, value in received.items() if key not in row}
        row["distinct_symbols"] = min(signal.distinct_symbols, row["received_symbols"] or 0)
        center_hz = _center_hz(got, settings.symbol_rate_hz)
        if center_hz not in acquired.measured:
            acquired.measured[center_hz] = measure_shot(
                shot, settings, analysis, center_hz=center_hz
            )
        figures, curves = acquired.measured[center_hz]
        row |= figures | {"training": training and training.outcome, "failure": got.failure}
        traces = curves | got.traces
        values = {}
        if acquired.predistorter:
            traces["predistortion.points"] = acquired.predistorter.points
            values["predistorter"] = predistorter_file(acquired.predistorter)
        if training and training.mer_db:
            traces["training.iteration"] = np.arange(len(training.mer_db))
            traces["training.mer_db"] = np.array(training.mer_db)
        symbols = signal.constellation.points[labels]
        recordings: dict[str, Any] = {"sent": shot.sent, "symbols": symbols, "capture": capture}
        stages = [asdict(stage) for stage in got.stages]
        return Result(row, traces, stages, _warnings(row, acquired, got), values, recordings)

    def _planned(self, point: Point, acquired: Acquired) -> Row:
        setup, capture = acquired.setup, acquired.shot.capture
        return setup.signal.settings.model_dump() | {
            "frequency_hz": capture.frequency_hz,
            "sample_rate_hz": capture.sample_rate_hz,
            "predistortion": setup.predistortion,
            "code_rate": point.keys.get("code_rate", self.settings.fec.rate),
            "repeat": setup.signal.repeat,
            f"target_{setup.drive.key}": setup.drive.value,
            "ber_theory": None,
        }

    def summarise(self, rows: list[Row]) -> Row:
        locked = [row for row in rows if row["locked"]]
        return {
            "points": len(rows),
            "locked_points": len(locked),
            "blind_points": sum(bool(row["blind"]) for row in locked),
        }

    def conditions(self) -> dict[str, dict[str, str]]:
        signals = [signal.settings for signal in self._signals.values()]
        channels = [acpr_channels(signal, self.settings.analysis) for signal in signals]
        rates = [keys.get("code_rate", self.settings.fec.rate) for keys, _ in self._plan]
        signal = {
            "Constellation": _listed(s.constellation for s in signals),
            "Symbol rate": _listed(_scaled(s.symbol_rate_hz, "Bd") for s in signals),
            "Roll-off": _listed(f"{s.rolloff:g}" for s in signals),
            "Symbols in the loop": _listed(f"{s.symbols:,}" for s in signals),
            "Data": _listed(f"{s.data}, seed {s.seed}" for s in signals),
            "Carrier": _listed(_scaled(s.frequency_hz) for s in signals if s.frequency_hz),
            "Sample rate": _listed(_scaled(s.sample_rate_hz) for s in self._signals.values()),
            "Predistortion": _listed(setup.predistortion for _, setup in self._plan),
            "Code rate, for Eb/N0": _listed(f"{rate:.4g}" for rate in rates if set(rates) != {1}),
        }
        noisy = any(keys.keys() & set(NOISE_KEYS) for keys, _ in self._plan)
        analysis = {
            "Equaliser": self.settings.analysis.equalizer,
            "EVM and BER": "against the sent symbols, uncoded",
            "ACPR offset": _listed(_scaled(c["offset_hz"]) for c in channels),
            "ACPR main width": _listed(_scaled(c["width_hz"]) for c in channels),
            "ACPR adjacent width": _listed(_scaled(c["adjacent_width_hz"]) for c in channels),
            "Noise": "added in software, after power and spectrum are measured" if noisy else "",
        }
        groups = {"Signal": signal, "Analysis": analysis}
        return {name: {k: v for k, v in group.items() if v} for name, group in groups.items()}


@lru_cache(maxsize=1)  # the same object again spares the guard its sums, and the source an upload
def _shaped(signal: Signal, predistorter: StaticPredistorter | None) -> Waveform:
    labels = signal.labels()
    symbols = predistorter(labels) if predistorter else signal.constellation.points[labels]
    return signal.waveform(symbols)


def _center_hz(got: Reception, symbol_rate_hz: float) -> float:
    """Return the measured carrier, rounded so that added noise does not move the channels."""
    step_hz = symbol_rate_hz / 4000
    return float(round((got.figures["offset_hz"] or 0) / step_hz) * step_hz if got.locked else 0)


def _levels(acquired: Acquired) -> Row:
    shot, levels, target_dbm = acquired.shot, acquired.levels, acquired.target_dbm
    output_dbm = shot.output_dbm
    return {
        # Rounded, so that a planned 12 dB does not come back as 12.000000000000002.
        "ibo_db": round(levels.saturated_input_dbm - shot.input_dbm, 9),
        "obo_db": levels.saturated_dbm - output_dbm,
        "input_dbm": round(shot.input_dbm, 9),
        "output_dbm": output_dbm,
        "gain_db": output_dbm - shot.input_dbm,
        "levelled": None if target_dbm is None else abs(output_dbm - target_dbm) <= LEVELLED_DB,
        "calibrated": shot.capture.calibrated,
        "clipped": shot.capture.clipped,
    }


def _noise_levels(keys: Row, obo_db: float, constellation: Constellation, code_rate: float) -> Row:
    """Return Es/N0, Eb/N0 and PSNR from whichever one the plan gives."""
    key = next((key for key in NOISE_KEYS if key in keys), None)
    if key is None:
        return dict.fromkeys(NOISE_KEYS)
    bits = -float(constellation.priors @ np.log2(constellation.priors)) * code_rate
    above_esn0_db = {"esn0_db": 0.0, "ebn0_db": -10 * math.log10(bits), "psnr_db": obo_db}
    esn0_db = keys[key] - above_esn0_db[key]
    return {name: esn0_db + above for name, above in above_esn0_db.items()} | {key: keys[key]}


def _warnings(row: Row, acquired: Acquired, got: Reception) -> list[str]:
    found = [*got.warnings, acquired.training and acquired.training.warning]
    if not got.locked:
        found.append(f"The receiver did not lock. {got.failure}")
    if row["clipped"]:
        found.append("The capture is clipped. Lower the level at the receiver.")
    if row["levelled"] is False:
        found.append(
            f"The output reached {row['output_dbm']:+.2f} dBm, not {acquired.target_dbm:+.2f}. The "
            "amplifier or its ratings allow no more with this signal. Ask for less."
        )
    return [warning for warning in found if warning]


def _listed(texts: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(texts))
    return "; ".join(distinct if len(distinct) <= 6 else [*distinct[:4], "…", distinct[-1]])


def _scaled(value: float, unit: str = "Hz") -> str:
    step = min(max(int(math.log10(value) // 3), 0), 3)
    return f"{value / 1000**step:.10g} {('', 'k', 'M', 'G')[step]}{unit}"
