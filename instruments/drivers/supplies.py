"""R&S HMP and Keysight E36xx DC supplies."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Annotated, ClassVar

from pydantic import Field

from ...dsp.errors import InputError
from ..roles import AmplifierError, SupplyReading
from ..settings import Count
from .dialect import Dialect, setting
from .visa import RefusedError, Scpi, VisaDriver, VisaSettings

_SELECT = "INST:NSEL"


class SupplySettings(VisaSettings):
    """`outputs` is how many a supply has, if it is a `model` that its driver does not know."""

    outputs: Annotated[Count, Field(ge=1, le=64)] | None = None


@dataclass(frozen=True)
class SupplyModel:
    """A model that is not `switchable` has no over-current trip, and one switch for all outputs."""

    outputs: int
    switchable: bool = True


class ScpiSupply(VisaDriver):
    """Never presets: that would drop an amplifier's rails out of order."""

    settings_model = SupplySettings
    _known: ClassVar[dict[str, SupplyModel]]
    _switch: str
    _tripped: str

    def check_switchable(self) -> None:
        """Refuse a model that cannot switch a rail safely."""
        with self.connection() as link:
            if not self._model(link).switchable:
                raise InputError(
                    f"{link.name} has no over-current trip, and one switch for all its outputs, "
                    'so ampbench only reads it. Give the amplifier power = "operator".'
                )

    def switch_on(self, channel: int, *, voltage_v: float, current_limit_a: float) -> None:
        """Arm the supply's own over-current trip, then turn on this output and no other."""
        self._switch_on(channel, voltage_v, current_limit_a, armed=True)

    def switch_on_limited(self, channel: int, *, voltage_v: float, current_limit_a: float) -> None:
        """Disarm the over-current trip, so that the output limits and stays on; then turn it on."""
        self._switch_on(channel, voltage_v, current_limit_a, armed=False)

    def set_voltage(self, channel: int, *, voltage_v: float) -> None:
        """Move one output, and leave it on. Raise unless the new setting reads back."""
        if not 0 <= voltage_v < math.inf:
            raise InputError(f"A rail cannot be set to {voltage_v} V. Give a positive number.")
        with self.connection() as link:
            self._select(link, channel)
            link.set("VOLT", voltage_v, tolerance=0.01)

    def _switch_on(
        self, channel: int, voltage_v: float, current_limit_a: float, *, armed: bool
    ) -> None:
        if not (0 <= voltage_v < math.inf and 0 < current_limit_a < math.inf):
            raise InputError(
                f"A rail of {voltage_v} V at {current_limit_a} A cannot be set. Give both as "
                "positive numbers; a negative rail is made by the wiring."
            )
        self.check_switchable()
        with self.connection() as link:
            self._select(link, channel)
            link.set("CURR", current_limit_a, tolerance=1e-3)
            self._arm(link, current_limit_a, armed=armed)
            link.set("VOLT", voltage_v, tolerance=0.01)
            self._turn_on(link, channel)
            if link.number(self._tripped):
                fault = link.fault(
                    f"tripped on over-current at {current_limit_a:g} A as output {channel} came "
                    "on, and that output is off. Check the amplifier and its wiring"
                )
                raise AmplifierError(str(fault))
            if not link.number(f"{self._switch}?"):
                raise link.fault(f"did not turn on output {channel}. Check its display")

    def switch_off(self, channel: int) -> None:
        """Turn one output off, reconnecting if need be. Raise unless that is confirmed."""

        def off(link: Scpi) -> None:
            if self._model(link).outputs > 1:  # or a gate could lose its bias with the drain
                self.check_switchable()
            self._select(link, channel)
            link.send_unchecked(f"{self._switch} OFF")
            if link.number(f"{self._switch}?"):
                raise link.fault(f"still reports that output {channel} is on")

        self._confirm_off(off, f"Output {channel} of the supply")

    def measure(self, channel: int) -> SupplyReading:
        """Read one output."""

        def read(link: Scpi) -> SupplyReading:
            queries = ["MEAS:VOLT?", "MEAS:CURR?"]
            if self._model(link).switchable:
                queries.append(self._tripped)
            with self._reading(link, channel, queries):
                volts, amps, *tripped = map(link.number, queries)
            return SupplyReading(volts, amps, any(tripped))

        return self._read_twice(read)

    @contextmanager
    def _reading(self, link: Scpi, channel: int, queries: list[str]) -> Iterator[None]:
        """Ask which output is chosen along with its readings, and choose again if need be."""
        if self._needs_choosing(link, channel):
            with link.keeping(setting(_SELECT, channel), f"{_SELECT}?", *queries) as reply:
                link.agreed(reply, _SELECT, channel)
                yield
        else:
            with link.together(*queries):
                yield

    def _select(self, link: Scpi, channel: int) -> None:
        """Choose the output before every change: the choice is shared with other controllers."""
        if self._needs_choosing(link, channel):
            link.set(_SELECT, channel)

    def _needs_choosing(self, link: Scpi, channel: int) -> bool:
        outputs = self._model(link).outputs
        if channel not in range(1, outputs + 1):
            raise InputError(f"{link.name} has no output {channel}. Choose 1 to {outputs}.")
        return outputs > 1

    def _model(self, link: Scpi) -> SupplyModel:
        """A guess at the number of outputs would set one rail and switch another."""
        if known := self._known.get(link.identify()["model"].upper()):
            return known
        if self.settings.outputs is None:
            raise InputError(f"{link.name} is not known to its driver. Give it the key outputs.")
        return SupplyModel(self.settings.outputs)

    @abstractmethod
    def _arm(self, link: Scpi, current_limit_a: float, *, armed: bool) -> None:
        """Make the chosen output trip at its current limit, or else only sag."""

    @abstractmethod
    def _turn_on(self, link: Scpi, channel: int) -> None:
        """Turn the chosen output on."""


class RsSupply(ScpiSupply):
    """An HMP2020, 2030, 4030 or 4040."""

    _known: ClassVar = {
        "HMP2020": SupplyModel(2),
        "HMP2030": SupplyModel(3),
        "HMP4030": SupplyModel(3),
        "HMP4040": SupplyModel(4),
    }
    models = f"({'|'.join(_known)})$"
    _switch, _tripped = "OUTP:SEL", "FUSE:TRIP?"
    _dialect = Dialect(separator="\n")  # one command to a line, as its public drivers send them

    def _arm(self, link: Scpi, current_limit_a: float, *, armed: bool) -> None:
        link.set("FUSE:STAT", armed)

    def _turn_on(self, link: Scpi, channel: int) -> None:
        if not link.number("OUTP:GEN?"):
            # The general switch would also start whatever somebody left selected.
            for other in range(1, self._model(link).outputs + 1):
                self._select(link, other)
                link.set("OUTP:SEL", False)
            self._select(link, channel)
        link.send("OUTP:SEL ON")
        link.send("OUTP:GEN ON")
        if not link.number("OUTP:GEN?") and not link.number(self._tripped):
            raise link.fault("did not turn on its general switch. Check its display")


class KeysightSupply(ScpiSupply):
    """An E36xx supply."""

    _known: ClassVar = {
        **{f"E3610{n}{series}": SupplyModel(1) for n in range(2, 7) for series in "AB"},
        **dict.fromkeys(("E36154A", "E36155A", "E36231A", "E36232A"), SupplyModel(1)),
        **dict.fromkeys(("E3632A", "E3633A", "E3634A"), SupplyModel(1)),
        **dict.fromkeys(("E36233A", "E36234A"), SupplyModel(2)),
        **dict.fromkeys(("E36311A", "E36312A", "E36313A"), SupplyModel(3)),
        "E36441A": SupplyModel(4),
        "E3631A": SupplyModel(3, switchable=False),
        **{f"E364{n}A": SupplyModel(1, switchable=False) for n in range(6)},
        **{f"E364{n}A": SupplyModel(2, switchable=False) for n in range(6, 10)},
    }
    models = f"({'|'.join(_known)})$"
    _switch, _tripped = "OUTP", "CURR:PROT:TRIP?"
    _dialect = Dialect(joins=True)

    def _arm(self, link: Scpi, current_limit_a: float, *, armed: bool) -> None:
        if link.number(self._tripped):
            link.set("OUTP", False)  # clearing a trip would otherwise restore the output at once
            link.send("CURR:PROT:CLE")
        with suppress(RefusedError):  # some models have no level of their own, and trip at CURR
            link.set("CURR:PROT", current_limit_a, tolerance=1e-3)
        link.set("CURR:PROT:STAT", armed)

    def _turn_on(self, link: Scpi, channel: int) -> None:
        link.send("OUTP ON")
