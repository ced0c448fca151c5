"""Making sure that a unit may be touched, before someone is asked to change it."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from ..roles import InstrumentError
from ..safety.locks import locked
from ..safety.operator import confirm
from .recovery import make_safe
from .rig import Rig

TOUCH_C = (10.0, 45.0)  # a judgement: bare metal that can be held, and that gathers little dew
_DISCHARGED_V = 1.0
_DISCHARGE_S, _CHAMBER_S = 60.0, 7200.0
_POLL_S, _EMULATED_POLL_S = 1.0, 0.02
Tell = Callable[[str], None]


@contextmanager
def safe_to_touch(rig: Rig, tell: Tell) -> Iterator[None]:
    """Enter only once RF and the switched rails read as off, and the unit is neither hot nor cold.

    The rig must be closed. Its instruments stay locked, so no run starts while hands are in it.
    """
    if not rig.about.hardware:
        yield
        return
    assert rig.about.file is not None
    with locked(one["address"] for one in rig.identities().values()):
        try:
            if faults := [each.detail for each in make_safe(rig.about.file) if not each.ok]:
                raise InstrumentError(" ".join(faults))
            if rig.power.switching == "operator":
                confirm(rig.ask, "Switch the amplifier off.")
            _wait_for_rails(rig, tell)
            if rig.about.cool_down_s:
                tell(f"Do not touch the unit yet: it cools for {rig.about.cool_down_s:g} s.")
                time.sleep(rig.about.cool_down_s)
            _wait_for_chamber(rig, tell)
        except InstrumentError as error:
            raise InstrumentError(
                f"DO NOT TOUCH THE UNIT: it could not be shown to be safe. {error}"
            ) from error
        yield


def _wait_for_rails(rig: Rig, tell: Tell) -> None:
    """An output that is off may still hold the charge of the amplifier's capacitors."""
    if (supply := rig.power.supply) is None or rig.power.switching == "always-on":
        return

    def charged() -> str:
        read_v = {rail.title: supply.measure(rail.channel).voltage_v for rail in rig.power.rails}
        live = [(title, v) for title, v in read_v.items() if not abs(v) <= _DISCHARGED_V]
        return "; ".join(f"{title} stands at {volts:.3g} V" for title, volts in live)

    with closing(supply):
        supply.open()
        _wait_while(charged, _DISCHARGE_S, rig, tell)


def _wait_for_chamber(rig: Rig, tell: Tell) -> None:
    if (chamber := rig.instruments.get("chamber")) is None:
        return
    low_c, high_c = TOUCH_C

    def hot_or_cold() -> str:
        read_c = {"The chamber": chamber.air_c(), "The case": chamber.case_c()}
        out = [
            (name, c) for name, c in read_c.items() if c is not None and not low_c <= c <= high_c
        ]
        return "; ".join(f"{name} is at {5 * round(c / 5, 0):.0f} °C or so" for name, c in out)

    with closing(chamber):
        chamber.open()
        _wait_while(hot_or_cold, _CHAMBER_S, rig, tell)


def _wait_while(danger: Callable[[], str], most_s: float, rig: Rig, tell: Tell) -> None:
    deadline_s, told = time.monotonic() + most_s, ""
    while found := danger():
        if time.monotonic() > deadline_s:
            raise InstrumentError(f"{found}, after {most_s:g} s. Find out why.")
        if found != told:
            tell(f"Do not touch the unit yet. {(told := found)}.")
        time.sleep(_EMULATED_POLL_S if rig.about.simulated else _POLL_S)
