"""What vouches for the levels at the amplifier's ports, beyond the rig file's own word."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from ...dsp.errors import InputError
from ..limits import hz
from ..path.chain import Chain
from ..path.stages import Side
from ..safety.witnesses import Agreement, Witness
from ..settings import error_context
from .rig import Rig
from .settings import RigSettings


@dataclass(frozen=True)
class Vouchers:
    """What vouches for each level, and a disagreement that the user accepted. None is nothing."""

    input: str | None
    output: str | None
    accepted_disagreement: str | None

    def conditions(self, chain: Chain) -> dict[str, str]:
        """Return what a report should say."""
        reader = chain.branches[chain.main_reader].name
        shown = {
            "Input level vouched for by": self.input
            or "nothing, so an error before the amplifier would pass for its own gain",
            "Output level vouched for by": self.output or f"nothing but the {reader}",
        }
        if self.accepted_disagreement:
            shown["Accepted disagreement"] = f"in the calibration, {self.accepted_disagreement}"
        return shown


def last_witnesses(rig: Rig) -> list[Witness]:
    """Return the readings of the level that was last played, with the main reader's first."""
    return list(rig._ramp.witnesses) if rig._ramp else []


def agreement_of(rig: Rig) -> Agreement:
    """Return how far a rig lets its witnesses differ."""
    return rig._watch.agreement if rig._watch else Agreement()


def with_measured_input(settings: RigSettings, chain: Chain) -> Chain:
    """Return the chain, held to each [[measured_input]]."""
    errors_db = _measured_errors_db(settings, chain)
    if not any(each.read_by for each in settings.measured_input):
        return replace(chain, measured_db=errors_db)
    # The guard believes the higher of the two, so a correction that raises the drive is a doubt.
    by_the_rig_db = {at_hz: -error_db for at_hz, error_db in errors_db.items()}
    return replace(chain, measured_db=by_the_rig_db, measured_correction_db=errors_db)


def _measured_errors_db(settings: RigSettings, chain: Chain) -> dict[float, float]:
    """Return by carrier how far each [[measured_input]] lies above the rig, if they agree."""
    errors_db: dict[float, float] = {}
    allowed_db = settings.amplifier.witness_tolerance_db
    for n, measured in enumerate(settings.measured_input, 1):
        at_hz = measured.frequency_hz or settings.amplifier.frequency_hz
        assert at_hz is not None
        with error_context(f"measured_input[{n}]"):
            if at_hz in errors_db:
                raise InputError(f"{hz(at_hz)} is given twice. Give each its own frequency_hz.")
            stages_db = float(Side.of(chain.before, at_hz, before=True).gains_db()[0])
            expected_dbm = measured.source_dbm + stages_db + chain.errors_db(at_hz)[0]
            errors_db[at_hz] = measured.input_dbm - expected_dbm
            if abs(errors_db[at_hz]) > allowed_db:
                suspects = [stage.name for stage in chain.before] or ["[[before]]"]
                if chain.calibration is not None:
                    suspects.append("the calibration")
                raise InputError(
                    f"{measured.input_dbm:+g} dBm was measured where the rig gives "
                    f"{expected_dbm:+.2f} dBm, and witness_tolerance_db allows {allowed_db:g} dB. "
                    f"Correct {', '.join(suspects)}, or a Pluto's full_scale_dbm."
                )
    return errors_db


def vouchers(
    rig: Rig, carriers_hz: Iterable[float | None] = (None,), sensed: Sequence[bool] = ()
) -> Vouchers | None:
    """Return what vouches for the levels at these carriers; a simulator's need nothing.

    After a run, `sensed` says at each point whether the sensor was clear of its floor.
    """
    if not rig.about.hardware:
        return None
    chain, at = rig.chain, [each or rig.about.frequency_hz for each in dict.fromkeys(carriers_hz)]
    each_input = dict.fromkeys(chain.input_voucher(at_hz) for at_hz in at)
    into = "; ".join(filter(None, each_input))
    if into and "" in each_input:
        into += ", but not at every carrier"
    unheard = sensed and not any(sensed) and chain.main_reader != "power_meter"
    out = _output(replace(chain, meter=None) if unheard else chain, at)
    if out and any(sensed) and not all(sensed):
        out += f"; the sensor was clear of its floor at {sum(sensed)} of {len(sensed)} points"
    accepted = chain.calibration.accepted if chain.calibration else ""
    return Vouchers(into or None, out, accepted or None)


def _output(chain: Chain, carriers_hz: Sequence[float | None]) -> str | None:
    calibration, main = chain.calibration, chain.main_reader
    sensed = chain.meter is not None and main != "power_meter"
    referred = all(chain.has_reference(at_hz) for at_hz in carriers_hz)
    if calibration and all(at_hz and calibration.witnesses(at_hz) for at_hz in carriers_hz):
        also = ", and the power sensor at each point" if sensed else ""
        return f"the through calibration{also}"
    if not sensed:
        if main == "receiver" and chain.analyzer and not chain.analyzer_is_receiver:
            return "the analyzer, which is compared with the receiver wherever one tone is sent"
        return None
    if referred and calibration and calibration.reference == "sensor":
        return f"the power sensor alone: the {main} was calibrated from it"
    if referred or main not in chain.nominal:
        return f"the power sensor, which is compared with the {main} at each point"
    return "the power sensor, but only within gain_tolerance_db: the receiver is nominal"
