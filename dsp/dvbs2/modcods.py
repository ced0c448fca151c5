"""The standard's pairs of modulation and code."""

import re
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..constellations import Constellation, named_constellation
from ..errors import InputError, suggest
from ..fec.coded_modulation import CodedModulation
from ..fec.codes import Code, code_rates, dvb_code, same_rate, table_lines

DESIGNED_PLS = 250  # no MODCOD has it, so other receivers pass over the frames


@dataclass(frozen=True)
class Modcod:
    """One MODCOD at one frame size.

    `pls` is its value in a frame's header, without pilots. `ideal_esn0_db` is the standard's
    figure for all but error-free reception, where it gives one.
    """

    pls: int
    name: str
    frame: str
    code_rate: str
    constellation_name: str
    bit_order: tuple[int, ...] | None
    ideal_esn0_db: float | None

    @cached_property
    def link(self) -> CodedModulation:
        """Its code, constellation and interleaver."""
        constellation = named_constellation(self.constellation_name)
        return CodedModulation(dvb_code(self.code_rate, self.frame), constellation, self.bit_order)

    @cached_property
    def bits(self) -> int:
        """Bits in a symbol."""
        order = re.match(r"\d+", self.name)
        return int(order[0]).bit_length() - 1 if order else 2


@dataclass(frozen=True)
class DesignedModcod(Modcod):
    """Points, labels and a bit order of one's own, with a DVB code. Both ends must know it."""

    coded: CodedModulation

    @classmethod
    def of(cls, coded: CodedModulation, ideal_esn0_db: float) -> "DesignedModcod":
        code, points = coded.code, coded.constellation
        name, order = f"{points.order} designed points {code.rate}", coded.bit_order
        columns = None if order is None else tuple(order)
        return cls(
            DESIGNED_PLS, name, code.frame, code.rate, points.name, columns, ideal_esn0_db, coded
        )

    @cached_property
    def link(self) -> CodedModulation:
        return self.coded

    @property
    def bits(self) -> int:
        return self.coded.constellation.bits


def plan_name(modcod: Modcod) -> str:
    """Return a MODCOD's name as plans and options write it."""
    name = modcod.name.lower().replace(" ", "-")
    return f"{name}-short" if modcod.frame == "short" else name


def nominal_rate(modcod: Modcod) -> str:
    """Return the rate in a MODCOD's name, which need not be its code's label."""
    return modcod.name.split()[-1].removesuffix("-L")


@cache
def modcods() -> tuple[Modcod, ...]:
    """Return all 107."""
    rows = []
    for line in table_lines(__package__, "modcods.txt"):
        pls, modulation, rate, frame, code, constellation, order, esn0 = line.split()
        columns = None if order == "-" else tuple(map(int, order))
        ideal = None if esn0 == "-" else float(esn0)
        name = f"{modulation} {rate}"
        rows.append(Modcod(int(pls), name, frame, code, constellation, columns, ideal))
    return tuple(rows)


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name.lower())


def named_modcod(name: str, frame: str | None = None) -> Modcod:
    """Return a MODCOD such as "32APSK 4/5" or "qpsk-1/2-short", with normal frames if it has any.

    >>> named_modcod("16apsk-7/9").link.code
    dvb_code('140/180', 'normal')
    """
    key = _plain(name)
    for size in "normal", "short":
        if key.endswith(size) and (frame or size).strip().lower() == size:
            key, frame = key.removesuffix(size), size
    found = [modcod for modcod in modcods() if _plain(modcod.name) == key]
    if not found:
        names = list(dict.fromkeys(m.name.lower().replace(" ", "-") for m in modcods()))
        family = [known for known in names if key.startswith(known.split("-")[0])]
        hint = f"Choose one of: {', '.join(family)}." if family else "Names look like 32apsk-4/5."
        raise InputError(f"There is no MODCOD {name!r:.40}.{suggest(name, names)} {hint}")
    if frame is None:
        return found[0]
    code_rates(frame := frame.strip().lower())
    for modcod in found:
        if modcod.frame == frame:
            return modcod
    raise InputError(f"{found[0].name} has {found[0].frame} frames only. Leave out the frame size.")


def coded_modulation(
    constellation: Constellation, rate: str | float, frame: str | None = None
) -> CodedModulation:
    """Pair any constellation with a DVB code; in normal frames where the rate has both sizes.

    Where the points and the rate are those of a MODCOD, its code and interleaver are taken.
    Otherwise the columns are in their natural order.
    """
    rates = code_rates(frame or "normal")
    sizes = [frame] if frame else ["normal", "short"]
    for size in sizes:
        for modcod in modcods():
            own_rate = nominal_rate(modcod)
            if modcod.frame != size or not same_rate(own_rate, rate):
                continue
            # "20/30" asks for that code, and not for another of the same rate.
            label = str(rate).replace(" ", "")
            if label in rates and label not in (own_rate, modcod.code_rate):
                continue
            points = named_constellation(modcod.constellation_name).points
            if points.size == constellation.order and np.allclose(
                points, constellation.points, atol=1e-3
            ):
                return CodedModulation(modcod.link.code, constellation, modcod.bit_order)
        if any(same_rate(known, rate) for known in code_rates(size)):
            return _natural(dvb_code(rate, size), constellation)
    return _natural(dvb_code(rate, sizes[0]), constellation)  # refuses, and lists the rates


def is_standard(link: CodedModulation) -> bool:
    """Say whether a MODCOD has these points with this code."""
    names = {
        modcod.constellation_name for modcod in modcods() if modcod.code_rate == link.code.rate
    }
    own, points = (named_constellation(name).points for name in names), link.constellation.points
    return any(each.size == points.size and np.allclose(each, points, atol=1e-3) for each in own)


def _natural(code: Code, constellation: Constellation) -> CodedModulation:
    order = tuple(range(constellation.bits)) if constellation.bits > 2 else None
    return CodedModulation(code, constellation, order)
