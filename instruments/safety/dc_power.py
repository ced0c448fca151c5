"""The amplifier's DC power: switching it, moving it, and reading it."""

import logging
import math
import sys
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Literal, cast

from ...dsp.errors import InputError
from ..roles import AdjustableSupply, InstrumentError, Supply, SupplyReading
from ..stopwatch import settle
from .guard import WAIT_S, AmplifierError, StillOnError
from .locks import taking_turn
from .operator import Ask, ask_at_terminal, at_terminal, confirm
from .quiescent import set_idq
from .rails import Rail, drain_of, idq_gate, off_order, swept_rail
from .timeouts import call_bounded

__all__ = ["DcPower", "Rail", "Switching", "check_adjustable", "check_supply"]

Switching = Literal["always-on", "supply", "operator"]
_SAG, _READ_ERROR_V = 0.05, 0.05  # a share of a rail's voltage, and volts more
_CLOSE = 0.01  # the same share for a gate, and after a move, which may be less than a sag
_DRAINED, _DRAINED_V = 0.1, 1.0  # a share of it, or volts: whichever is more
_LIMITING = 0.9  # of current_limit_a: the load holds the voltage down, as a shorted gate does
_RISE_S = 2.0  # an output takes a while to reach its voltage


def check_adjustable(supply: object, needed_by: str) -> None:
    """Refuse a driver that lacks the methods of an `AdjustableSupply`."""
    methods = ("switch_on_limited", "set_voltage")
    if lacking := [name for name in methods if not callable(getattr(supply, name, None))]:
        raise InputError(
            f"{needed_by} needs {' and '.join(lacking)} from the supply's driver, which has no "
            "such method. Add that to the driver, or use another supply."
        )


def check_supply(supply: object, rails: Sequence[Rail]) -> None:
    """Refuse a supply that cannot switch these rails safely."""
    if not getattr(supply, "trips", True):
        raise InputError(
            "supply: it has no over-current trip, so it may be read but does not switch an "
            'amplifier. Give the amplifier power = "operator", or use another supply.'
        )
    if any(rail.is_gate for rail in rails):
        check_adjustable(supply, "supply: a gate rail")


class DcPower:
    """Turns the rails on in order and off in reverse, or asks the operator to.

    A gate limits its current and is never armed to trip: at 0 V it would turn a depletion
    transistor fully on. Unless it is `timed`, as a simulated one is not, no pause takes time.
    Only the rig's `Environment` moves a rail, since it knows that RF is off.
    """

    def __init__(
        self,
        switching: Switching = "always-on",
        supply: Supply | None = None,
        rails: Sequence[Rail] = (),
        *,
        warm_up_s: float = 0.0,
        wait_s: float = WAIT_S,
        timed: bool = True,
    ) -> None:
        self.switching, self.supply, self.rails = switching, supply, rails
        self.warm_up_s, self._wait_s, self._timed = warm_up_s, wait_s, timed
        self._may_be_on, self._unopened, self._warm_at_s = False, False, 0.0
        self._moved_v: dict[int, float] = {}  # by channel, where it is no longer at voltage_v

    def check_attended(self, ask: Ask) -> None:
        """Refuse, before anything is begun, if the amplifier needs an operator and has none."""
        if self.switching == "operator" and ask is ask_at_terminal and not at_terminal():
            raise InputError(
                'The rig has power = "operator", and nobody is at a terminal to switch the '
                "amplifier. Run it from one."
            )

    def _assume_on(self) -> None:
        """Take the switched rails as live, as a killed run leaves them, until they are off."""
        self._may_be_on, self._unopened = self.switching == "supply", True

    def make_off(self, ask: Ask) -> bool:
        """Start from a known state; return whether the amplifier is now sure to be off."""
        if self.switching == "operator":
            confirm(ask, "Make sure that the amplifier is off, with its load connected.")
        self._may_be_on, self._unopened = self.switching == "supply", False
        if self.supply is not None:
            self.supply.open()
        self.off()
        return self.switching != "always-on"

    def on(self, ask: Ask) -> None:
        """Switch the amplifier on and set its quiescent current, with RF off."""
        self._may_be_on = self.switching != "always-on"
        if self.switching == "operator":
            confirm(ask, "Switch the amplifier on.")
        if self.switching == "supply":
            check_supply(self.supply, self.rails)
            self._moved_v = {}
            for n, rail in enumerate(self.rails):
                self._switch_on(rail, [gate for gate in self.rails[:n] if gate.is_gate])
                self._sleep(rail.delay_s)
                self._wait_for_voltage(rail)
            self._set_idq()
        self._warm_at_s = time.monotonic() + self.warm_up_s

    def _switch_on(self, rail: Rail, gates: Sequence[Rail]) -> None:
        assert self.supply and rail.voltage_v and rail.current_limit_a
        switch_on = self.supply.switch_on
        if rail.is_gate:
            switch_on = cast(AdjustableSupply, self.supply).switch_on_limited
        with self._turn():
            for gate in gates:  # it may have gone during a delay
                self._judge(gate, self.supply.measure(gate.channel), settled=False)
            volts, amps = abs(rail.voltage_v), rail.current_limit_a
            switch_on(rail.channel, voltage_v=volts, current_limit_a=amps)

    def _wait_for_voltage(self, rail: Rail, share: float = _SAG) -> None:
        """A drain must not come on until its gate bias is truly there."""
        deadline = time.monotonic() + _RISE_S * self._timed
        while True:
            found = self._measure(rail)
            there = not self._strays(rail, found, share)
            if found.tripped or there or time.monotonic() >= deadline:
                self._judge(rail, found, settled=False, share=share)
                return
            settle(0.05)

    def _move_to(self, supply_v: float | None) -> None:
        """Go to a new condition, with RF off. None is the swept rail's own `voltage_v`.

        The gate is held, unless the rig has the quiescent current set at each condition.
        """
        if self.switching != "supply":
            return
        rail, gate = swept_rail(self.rails), idq_gate(self.rails)
        again = gate is not None and gate.idq_set == "each-condition"
        if again:
            assert gate and gate.nominal_v
            self._move(gate, gate.nominal_v)
        if rail is not None and rail.nominal_v is not None:
            wanted_v = rail.nominal_v if supply_v is None else rail.sign * abs(supply_v)
            if wanted_v != self._set_v(rail):
                self._move(rail, wanted_v)
                self._sleep(rail.delay_s)
        if again:
            self._set_idq()

    def _move(self, rail: Rail, voltage_v: float) -> None:
        """The one place where a live rail is moved."""
        if rail.bounds_v is None or not rail.bounds_v[0] <= voltage_v <= rail.bounds_v[1]:
            raise InputError(f"{rail.title} is not rated for {voltage_v:g} V. It was not set.")
        with self._turn():
            cast(AdjustableSupply, self.supply).set_voltage(rail.channel, voltage_v=abs(voltage_v))
        self._moved_v[rail.channel] = voltage_v
        self._wait_for_voltage(rail, _CLOSE)  # with little load, an output falls slowly

    def _set_idq(self) -> None:
        """Set the quiescent current, where the rig states one. RF must be off."""
        gate, drain = idq_gate(self.rails), drain_of(self.rails)
        if gate is None or drain is None:
            return

        def drain_a() -> float:
            self._sleep(gate.settle_s)
            return self._read(settled=False)[drain.label].current_a

        set_idq(gate, self._set_v(gate) or 0.0, partial(self._move, gate), drain_a)

    def off(self, *, anyway: bool = False) -> None:
        """Turn the rails off. A bias stays on while the rail after it is not confirmed off."""
        if not (self._may_be_on or anyway):
            return
        if self.switching == "operator":
            logging.getLogger(__name__).warning("Switch the amplifier off now.")
        if self.switching == "supply":
            if self._unopened and self.supply is not None:
                with suppress(Exception):  # switching off says whether that mattered
                    call_bounded(self.supply.open, self._wait_s)
            with self._turn():
                self._all_off()
        self._may_be_on = False

    def _all_off(self) -> None:
        earlier = sys.exception()
        rails = off_order(self.rails)
        for n, rail in enumerate(rails):
            left = rails[n + 1 :]
            pause_s = max(rail.delay_s, left[0].delay_s) if left else None
            gated = any(each.is_gate for each in left)
            try:
                live = partial(self._switch_off, rail, pause_s, gated=gated)
                call_bounded(live, 4 * self._wait_s + (pause_s or 0))
            except Exception as error:
                raise StillOnError(
                    f"THE AMPLIFIER MAY STILL BE POWERED: switch its rails off by hand now, output "
                    f"{rail.channel} first. {error}",
                    earlier,
                ) from error

    def _switch_off(self, rail: Rail, pause_s: float | None, *, gated: bool) -> None:
        """With a pause, a bias goes next, so this rail's capacitors must drain first."""
        assert self.supply
        self.supply.switch_off(rail.channel)
        if pause_s is None:
            return
        self._sleep(pause_s)
        deadline = time.monotonic() + self._wait_s
        drained_v = max(_DRAINED * abs(rail.voltage_v or 0), _DRAINED_V)
        while True:
            try:
                volts = abs(self.supply.measure(rail.channel).voltage_v)
            except InstrumentError:
                if not gated:  # the output is confirmed off, and that must do
                    return
                found = "cannot be read"
            else:
                if volts <= drained_v:
                    return
                found = f"still stands at {volts:.3g} V"
            if time.monotonic() > deadline:
                raise InstrumentError(
                    f"It is off, but {found}, so the rails before it were left on. If it drains "
                    "slowly, give it a longer delay_s."
                )
            settle(0.05)

    def watts(self) -> float | None:
        """Return the power of all the rails, or None without a supply. Stop on a rail's bounds."""
        if self.supply is None:
            return None
        return sum(abs(each.voltage_v) * each.current_a for each in self._readings().values())

    def _readings(self) -> dict[str, SupplyReading]:
        """Return each rail's reading by its label, with the voltage's sign at the amplifier."""
        return self._read(settled=time.monotonic() >= self._warm_at_s)

    def _read(self, *, settled: bool) -> dict[str, SupplyReading]:
        found = {}
        for rail in self.rails if self.supply else ():
            reading = self._measure(rail)
            self._judge(rail, reading, settled=settled)
            volts, amps = rail.sign * abs(reading.voltage_v), abs(reading.current_a)
            found[rail.label] = replace(reading, voltage_v=volts, current_a=amps)
        return found

    def _measure(self, rail: Rail) -> SupplyReading:
        assert self.supply
        with self._turn():
            return self.supply.measure(rail.channel)

    def _judge(
        self, rail: Rail, found: SupplyReading, *, settled: bool, share: float = _SAG
    ) -> None:
        volts, amps = rail.sign * abs(found.voltage_v), abs(found.current_a)
        low_v, high_v = rail.bounds_v or (volts, volts)
        error_v = _READ_ERROR_V + (0 if rail.is_gate else _CLOSE * abs(volts))
        kind: type[InstrumentError] = AmplifierError
        if found.tripped:
            fault = "tripped on over-current"
        elif rail.max_current_a is not None and not amps <= rail.max_current_a:
            fault = f"gives {amps:.4g} A, above its max_current_a of {rail.max_current_a:g}"
        elif self._strays(rail, found, share):
            if not amps >= _LIMITING * (rail.current_limit_a or math.inf):
                kind = InstrumentError  # short of its limit, the voltage is the supply's to hold
            fault = f"stands at {volts + 0:.4g} V, not {self._set_v(rail):g} V"
        elif volts < low_v - error_v or volts > high_v + error_v:
            kind = InstrumentError
            fault = f"stands at {volts:.4g} V, outside its rating of {low_v:g} to {high_v:g} V"
        elif settled and amps < (rail.min_current_a or 0):
            fault = f"gives {amps:.4g} A, below its min_current_a of {rail.min_current_a:g}"
        else:
            return
        raise kind(
            f"{rail.title} {fault}, so the run was stopped. Check the amplifier, its bias and its "
            "load."
        )

    def _set_v(self, rail: Rail) -> float | None:
        return self._moved_v.get(rail.channel, rail.nominal_v)

    def _strays(self, rail: Rail, found: SupplyReading, share: float) -> bool:
        if (wanted_v := self._set_v(rail)) is None:
            return False
        share = _CLOSE if rail.is_gate else share
        off_by_v = abs(abs(found.voltage_v) - abs(wanted_v))
        return not off_by_v <= share * abs(wanted_v) + _READ_ERROR_V

    def _turn(self) -> AbstractContextManager[None]:
        """A supply's chosen output is shared, so `ampbench off` and a run must not interleave."""
        address = getattr(self.supply, "identity", {}).get("address")
        if address is None or self.switching != "supply":
            return nullcontext()
        return taking_turn(address, self._wait_s)

    def _sleep(self, seconds: float) -> None:
        if self._timed:
            settle(seconds)
