"""R&S HMP and Keysight E36xx DC supplies."""

import math
import re
from abc import abstractmethod
from contextlib import suppress

from ...dsp.errors import InputError
from ..roles import SupplyReading
from .visa import RefusedError, Scpi, VisaDriver


class _Supply(VisaDriver):
    """Never presets: that would drop an amplifier's rails out of order."""

    _switch: str
    _tripped: str

    def switch_on(self, channel: int, *, voltage_v: float, current_limit_a: float) -> None:
        """Arm the supply's own over-current trip, then turn on this output and no other."""
        if not (0 <= voltage_v < math.inf and 0 < current_limit_a < math.inf):
            raise InputError(
                f"A rail of {voltage_v} V at {current_limit_a} A cannot be set. Give both as "
                "positive numbers; a negative rail is made by the wiring."
            )
        with self.connection() as link:
            self._select(link, channel)
            link.set("CURR", current_limit_a, tolerance=1e-3)
            self._arm(link, current_limit_a)
            link.set("VOLT", voltage_v, tolerance=0.01)
            self._turn_on(link, channel)
            if link.number(self._tripped):
                raise link.fault(
                    f"tripped on over-current at {current_limit_a:g} A as output {channel} came "
                    "on, and that output is off. Check the amplifier and its wiring"
                )
            if not link.number(f"{self._switch}?"):
                raise link.fault(f"did not turn on output {channel}. Check its display")

    def switch_off(self, channel: int) -> None:
        """Turn one output off, reconnecting if need be. Raise unless that is confirmed."""

        def off(link: Scpi) -> None:
            self._select(link, channel)
            # The error queue is not read: an old error must not keep us from the read-back.
            link.query(f"{self._switch} OFF{self._separator}*OPC?")
            if link.number(f"{self._switch}?"):
                raise link.fault(f"still reports that output {channel} is on")

        self._confirm_off(off, f"Output {channel} of the supply")

    def measure(self, channel: int) -> SupplyReading:
        """Read one output."""

        def read(link: Scpi) -> SupplyReading:
            self._select(link, channel)
            volts, amps = link.number("MEAS:VOLT?"), link.number("MEAS:CURR?")
            return SupplyReading(volts, amps, bool(link.number(self._tripped)))

        return self._read_twice(read)

    def _select(self, link: Scpi, channel: int) -> None:
        """Choose the output every time: the choice is shared with every other controller."""
        outputs = self._outputs(link.identify()["model"].upper())
        if channel not in range(1, outputs + 1):
            raise InputError(f"{link.name} has no output {channel}. Choose 1 to {outputs}.")
        if outputs > 1:
            link.set("INST:NSEL", channel)

    @abstractmethod
    def _outputs(self, model: str) -> int:
        """Return how many outputs a model has."""

    @abstractmethod
    def _arm(self, link: Scpi, current_limit_a: float) -> None:
        """Make the chosen output trip rather than sag."""

    @abstractmethod
    def _turn_on(self, link: Scpi, channel: int) -> None:
        """Turn the chosen output on."""


class RsSupply(_Supply):
    """An HMP2020, 2030, 4030 or 4040."""

    models = r"HMP[24]0[234]0"
    _switch, _tripped = "OUTP:SEL", "FUSE:TRIP?"
    _separator = "\n"  # one command to a line, as its public drivers send them

    def _outputs(self, model: str) -> int:
        return int(model[5])

    def _arm(self, link: Scpi, current_limit_a: float) -> None:
        link.set("FUSE:STAT", True)

    def _turn_on(self, link: Scpi, channel: int) -> None:
        if not link.number("OUTP:GEN?"):
            # The general switch would also start whatever somebody left selected.
            for other in range(1, self._outputs(link.identify()["model"]) + 1):
                self._select(link, other)
                link.set("OUTP:SEL", False)
            self._select(link, channel)
        link.send("OUTP:SEL ON")
        link.send("OUTP:GEN ON")
        if not link.number("OUTP:GEN?") and not link.number(self._tripped):
            raise link.fault("did not turn on its general switch. Check its display")


class KeysightSupply(_Supply):
    """An E36xx supply that has over-current protection."""

    models = r"E36\d{2,3}[AB]"
    _switch, _tripped = "OUTP", "CURR:PROT:TRIP?"

    def _outputs(self, model: str) -> int:
        if re.match(r"E3631\d?A", model):
            return 3
        return 2 if re.match(r"E3623[34]A|E364[6-9]A", model) else 1

    def _arm(self, link: Scpi, current_limit_a: float) -> None:
        if link.number(self._tripped):
            link.set("OUTP", False)  # clearing a trip would otherwise restore the output at once
            link.send("CURR:PROT:CLE")
        with suppress(RefusedError):  # some models have no level of their own, and trip at CURR
            link.set("CURR:PROT", current_limit_a, tolerance=1e-3)
        link.set("CURR:PROT:STAT", True)

    def _turn_on(self, link: Scpi, channel: int) -> None:
        link.send("OUTP ON")
