"""A plan's predistortion: a predistorter that is given, or one that is trained at each drive."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...dsp.errors import InputError, suggest
from ...dsp.predistort import (
    BlockPredistorter,
    DynamicPredistorter,
    SamplePredistorter,
    StaticPredistorter,
    Storable,
)
from ...dsp.predistort.crest import REACHED_DB
from ...dsp.predistort.joint_block import JointBlockPredistorter
from ...dsp.predistort.protocols import Predistorter, SymbolPredistorter, Trainer
from ...dsp.predistort.static import same_points
from ...dsp.waveform import Waveform
from ...instruments.formats.models import load_predistorter, model_file, predistorter_file
from ...instruments.formats.python import installed
from ...instruments.rig.rig import Rig
from ...instruments.settings import SettingsFile
from ..core.point import Result, merged
from ..core.session import Measurement, Predistorted
from ..stimuli.carriers import Carriers
from ..stimuli.frames import Frames
from ..stimuli.modulated import Modulated
from ..stimuli.stimulus import loop_of
from .identify import Probe, Twin
from .loop import Training, playable
from .own import own_predistorter, own_trainer
from .settings import PredistortionSettings
from .task import TrainingTask, one_carrier, reduced_loop, shaped
from .trainers import TRAINERS, TrainingMethod

_CUT = (
    "The predistorted waveform's highest peaks were cut, or its skirts, to meet the rig's ratings "
    "and bandwidth."
)
Method = TrainingMethod | Predistorter | None


def named_method(name: str, file: SettingsFile) -> tuple[str, Method]:
    """Return what a plan's name stands for, and that name as the rows spell it."""
    word = name.strip().lower()
    if name in file.objects:
        return name, _own(file.objects[name])
    if word == "none" or word in TRAINERS:
        return word, TRAINERS.get(word)
    if path := file.find(name):
        return name, load_predistorter(path)
    offered = installed("predistorter")
    if word in offered:
        return word, _own(offered[word].load())
    names = ["none", *TRAINERS, *offered]
    raise InputError(
        f"There is no method {name!r:.40}.{suggest(name, names)} Choose {', '.join(names)}, or a "
        "saved predistorter.json."
    )


def _own(thing: object) -> Method:
    if isinstance(thing, Trainer) and not isinstance(thing, type):
        return own_trainer(thing)
    return own_predistorter(thing)


def check_made_for(predistorter: Method, stimulus: Modulated) -> None:
    """Refuse a method that cannot serve this signal, or was trained for another."""
    settings = stimulus.settings
    if isinstance(stimulus, Carriers) and predistorter is TRAINERS["block"].on_carriers:
        for carrier in stimulus.carriers:
            one_carrier(carrier)  # refuses one whose symbols cannot be moved
    elif isinstance(predistorter, TrainingMethod) and predistorter.moves_symbols:
        points = one_carrier(stimulus).constellation
        if predistorter.span:
            DynamicPredistorter.neutral(points, predistorter.span)  # it may be too large
    elif isinstance(predistorter, SamplePredistorter):
        predistorter.check_rate(stimulus.sample_rate_hz)
    elif isinstance(predistorter, JointBlockPredistorter):
        predistorter.labels_in(loop_of(stimulus))
    elif isinstance(predistorter, SymbolPredistorter):
        own, sent = predistorter.constellation, one_carrier(stimulus).constellation
        if isinstance(stimulus, Frames) and not same_points(own, sent):
            sent = stimulus.constellation  # one for the data's points is extended to the rest
        if not same_points(own, sent):
            other = f"another {sent.name}" if sent.name == own.name else sent.name
            raise InputError(
                f"It was trained for {own.name}, and the plan sends {other}. Pair them in a "
                "[[case]], or train it again."
            )
    if isinstance(predistorter, BlockPredistorter):
        own_hz, rolloff = predistorter.symbol_rate_hz, predistorter.link.rolloff
        if not np.allclose(
            [own_hz, rolloff], [settings.symbol_rate_hz, settings.rolloff], rtol=1e-3
        ):
            raise InputError(
                f"It was trained at {own_hz:.7g} Bd and a roll-off of {rolloff:g}. Send that "
                "signal, or train it again."
            )


def check_takes_waveform(method: Method) -> None:
    """Refuse a method that crest-factor reduction cannot come before."""
    moves_symbols = isinstance(method, TrainingMethod) and method.moves_symbols
    if moves_symbols or isinstance(method, SymbolPredistorter | JointBlockPredistorter):
        raise InputError(
            "This method moves symbols before they are shaped, and crest-factor reduction works on "
            'the shaped waveform. Choose "none", "inverse" or "sample", or leave the PAPR out.'
        )


def _signal(measurement: Measurement) -> Modulated:
    assert isinstance(measurement.stimulus, Modulated)
    return measurement.stimulus


def _notes(predistorter: Predistorter | None, *, cut: bool) -> Result:
    traces, values, row = {}, {}, {}
    if isinstance(predistorter, StaticPredistorter):
        traces["predistortion.points"] = predistorter.points
    if isinstance(predistorter, Storable):
        values["predistorter"] = predistorter_file(predistorter)
    if isinstance(predistorter, SamplePredistorter) and predistorter.method == "sample":
        row["predistorter_terms"] = predistorter.core.size
    return Result(row, traces, warnings=[_CUT] if cut else [], values=values)


def _crest_notes(stimulus: Modulated, papr_db: float | None) -> Result:
    if papr_db is None:
        return Result({})
    cut = reduced_loop(stimulus, papr_db)[1]
    missed = (
        f"Crest-factor reduction reached a PAPR of {cut.papr_db:.2f} dB, not {papr_db:g}. The "
        "signal's band allows no less. Ask for more."
    )
    warnings = [missed] if cut.papr_db > papr_db + REACHED_DB else []
    return Result({"cfr_evm_pct": cut.evm_pct}, warnings=warnings)


@dataclass(frozen=True, eq=False)
class Given:
    """A predistorter that was made elsewhere, crest-factor reduction to `papr_db`, or both."""

    rig: Rig
    predistorter: Predistorter | None
    papr_db: float | None = None
    trains = False

    def planned(self, measurement: Measurement, *, searched: bool) -> Waveform:
        signal, probe = _signal(measurement), Probe(self.rig, measurement.frequency_hz)
        whole = shaped(signal, self.predistorter, self.papr_db)
        # A signal that is too wide of itself is left as it is, to be refused.
        if searched or probe.too_wide(loop_of(signal)):
            return whole
        return playable(probe, self.predistorter, whole, measurement.drive.input_dbm(self.rig))

    def applied(self, measurement: Measurement) -> Predistorted:
        searched = measurement.drive.target_dbm(self.rig) is not None
        sent, own = self.planned(measurement, searched=searched), self.predistorter
        signal = _signal(measurement)
        notes = _notes(own, cut=sent is not shaped(signal, own, self.papr_db))
        notes = merged(notes, _crest_notes(signal, self.papr_db))
        if isinstance(own, SamplePredistorter | BlockPredistorter | JointBlockPredistorter):
            return Predistorted(sent, notes, own.input_dbm)
        return Predistorted(sent, notes)


@dataclass(frozen=True, eq=False)
class Trained:
    """A predistorter that is trained through the rig, once for each signal and drive."""

    rig: Rig
    method: TrainingMethod
    rule: PredistortionSettings
    esn0_db: float
    taps: int
    twin: Twin | None = None
    carrier_esn0_db: tuple[float, ...] = ()
    _done: dict[Measurement, Training] = field(default_factory=dict)
    trains = True

    def planned(self, measurement: Measurement, *, searched: bool) -> Waveform:
        return shaped(_signal(measurement), None, self.rule.papr_db)

    def training(self, measurement: Measurement) -> Training:
        """Train for a measurement, unless that has been done."""
        if measurement not in self._done:
            signal = _signal(measurement)
            task = TrainingTask(self.rig, signal, self.rule, self.esn0_db, self.taps, self.twin)
            task.carrier_esn0_db = self.carrier_esn0_db
            self._done[measurement] = self.method.train(task, measurement.drive)
        return self._done[measurement]

    def applied(self, measurement: Measurement) -> Predistorted:
        signal, training = _signal(measurement), self.training(measurement)
        probe = Probe(self.rig, signal.settings.frequency_hz)
        whole = shaped(signal, training.predistorter, self.rule.papr_db)
        sent = playable(probe, training.predistorter, whole, training.input_dbm)
        stated = measurement.drive.target_dbm(self.rig) is None
        if training.predistorter and stated and not probe.allows(sent, training.input_dbm):
            training = replace(training, predistorter=None, outcome="rating")
            sent = whole = shaped(signal, None, self.rule.papr_db)
        notes = _notes(training.predistorter, cut=sent is not whole)
        notes = merged(notes, _crest_notes(signal, self.rule.papr_db))
        return Predistorted(sent, merged(notes, training_notes(training)))


def training_notes(training: Training) -> Result:
    """Return what a row and its report keep of a training."""
    warnings = [training.warning] if training.warning else []
    notes = Result({"training": training.outcome}, training.traces(), warnings=warnings)
    if training.twin is None:
        return notes
    twin = training.twin.model
    return merged(notes, Result({"twin_nmse_db": twin.nmse_db}, values={"twin": model_file(twin)}))
