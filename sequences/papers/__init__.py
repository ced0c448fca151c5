"""The experiments of the papers that ampbench implements.

To add one, write a module here with a list called EXPERIMENTS: see `experiment.Experiment`.
"""

import pkgutil
from importlib import import_module

from ...dsp.errors import InputError, suggest
from .experiment import Experiment

PAPERS = {
    "peak-power": "Kayhan and Montorsi: constellations under a peak-power limit",
    "spiral": "Ugolini, Piemontese, Eriksson and Du: spirals for phase noise",
    "wavelet": "Santos, Gurjão and de Assis: constellations for wavelet coding",
    "cma-sdd": "Chen, Wolfgang and Hanzo: blind CMA+SDD equalisation",
    "two-radii": "Guimarães: two-radii 8APSK and 16APSK",
}


def experiments(*names: str) -> list[Experiment]:
    """Return the named papers' experiments and the named experiments; by default, all."""
    found: list[Experiment] = []
    for module in pkgutil.iter_modules(__path__):
        found += getattr(import_module(f".{module.name}", __name__), "EXPERIMENTS", [])
    found.sort(key=lambda each: list(PAPERS).index(each.paper))
    known = list(dict.fromkeys([*PAPERS, *(each.name for each in found)]))
    wanted = {name.strip().lower() for name in names}
    for name in sorted(wanted - set(known)):
        raise InputError(
            f"There is no paper or experiment {name!r:.40}.{suggest(name, known)} Choose from: "
            f"{', '.join(known)}."
        )
    return [each for each in found if not wanted or {each.name, each.paper} & wanted]
