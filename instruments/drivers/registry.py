"""From a rig file's table to a driver."""

from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from ...dsp.errors import InputError, suggest
from ..formats.python import installed
from ..settings import SettingsFile, checked, error_context, lower_keys
from . import by_identity
from .analyzers import KeysightAnalyzer, RsAnalyzer
from .driver import Driver
from .own import driver_in, has_methods, held_to_read_backs
from .pluto import PlutoReceiver, PlutoSource
from .scalar.analyzer import ProfileAnalyzer
from .scalar.catalogue import read_profile, shipped, shipped_for
from .scalar.chamber import ProfileChamber
from .scalar.driver import ProfileDriver
from .scalar.meter import ProfileMeter
from .scalar.profile import Profile
from .scalar.ranges import matches
from .scalar.source import CwGenerator
from .scalar.supply import ProfileSupply

_BUILT_IN: dict[str, dict[str, type[Driver]]] = {
    "source": {
        "pluto": PlutoSource,
        "keysight": by_identity.AnyKeysightSource,
        "rs": by_identity.AnyRsSource,
    },
    "receiver": {"pluto": PlutoReceiver, "keysight": KeysightAnalyzer, "rs": RsAnalyzer},
    "analyzer": {},
    "power_meter": {"keysight": by_identity.AnyKeysightMeter, "rs": by_identity.AnyRsMeter},
    "supply": {"keysight": by_identity.AnyKeysightSupply, "rs": by_identity.AnyRsSupply},
    "chamber": {},
}
_PROFILED: dict[str, type[ProfileDriver[Any, Any]]] = {
    "source": CwGenerator,
    "analyzer": ProfileAnalyzer,
    "power_meter": ProfileMeter,
    "supply": ProfileSupply,
    "chamber": ProfileChamber,
}
_METHODS = {
    "source": ("load", "set_level", "rf_on", "rf_off"),
    "receiver": ("capture",),
    "analyzer": ("sweep",),
    "power_meter": ("measure_dbm",),
    "supply": ("switch_on", "switch_off", "measure"),
    "chamber": ("set_temperature", "air_c", "case_c"),
}


ROLES = tuple(_BUILT_IN)


def driver_names(role: str) -> list[str]:
    """Return the drivers for a role, which is the name of a rig's table, such as "source".

    >>> driver_names("analyzer")
    ['keysight', 'rigol', 'rs', 'siglent']
    """
    if role not in _BUILT_IN:
        raise InputError(f"There is no role {role!r:.40}. Choose from: {', '.join(_BUILT_IN)}.")
    return list(dict.fromkeys([*_BUILT_IN[role], *shipped_for(role), *installed(role)]))


def make_driver(
    role: str, table: Mapping[str, Any], *, rig_file: SettingsFile | None = None
) -> Any:
    """Return the driver that a rig's table names, with its settings checked. Nothing is touched.

    A profile or a Python file is found from the rig's file, or else from the working folder.

    >>> pluto = make_driver("receiver", {"driver": "pluto", "address": "ip:127.0.0.1:1"})
    >>> pluto.limits.max_input_dbm
    2.5
    """
    keys = lower_keys(table) if isinstance(table, Mapping) else {}
    # Looking through the installed packages is slow, and a built-in name has no need of it.
    own = list(_BUILT_IN.get(role, ()))
    names = own if keys.get("driver") in own else driver_names(role)
    file = rig_file or SettingsFile("rig", "", {}, Path.cwd())
    if "profile" in keys:
        named = keys.pop("profile")
        with error_context("profile"):
            profile = _named_profile(role, named, file)
        return _profiled(role, {"driver": named} | keys, [profile])
    if not isinstance(given := keys.get("driver"), str):
        raise InputError(f"driver: this key is needed, as text. Choose from: {', '.join(names)}.")
    name = given.strip().lower()
    if name.endswith(".py"):
        return _from_file(role, keys, file)
    if name not in names:
        hint = " Write a profile as profile = ..." if name.endswith(".toml") else ""
        raise InputError(
            f"driver: there is no {role} driver {given!r:.40}.{hint or suggest(name, names)} "
            f"Choose from: {', '.join(names)}."
        )
    keys["driver"] = name
    if name not in _BUILT_IN[role] and name in installed(role):
        kind = _load(role, installed(role)[name])
        return kind(checked(kind.settings_model, keys))
    return _built_in(role, keys, file)


def _built_in(role: str, keys: dict[str, Any], file: SettingsFile) -> Driver:
    """Return a maker's driver in Python, that of its profiles, or one that finds out which."""
    kind, profiles = _BUILT_IN[role].get(keys["driver"]), shipped_for(role).get(keys["driver"], [])
    if kind is None:
        return _profiled(role, keys, profiles)
    taken = _PROFILED[role].settings_model.model_fields.keys() if profiles else set()
    model = keys.get("model")
    covered = isinstance(model, str) and any(matches(one.models, model) for one in profiles)
    if covered and keys.keys() <= taken:  # with a key such as outputs, it keeps its older meaning
        return _profiled(role, keys, profiles)
    driver = kind(checked(kind.settings_model, keys))
    if isinstance(driver, by_identity.ByIdentity) and profiles and model is None:
        driver.profiled = _profiled(role, {k: v for k, v in keys.items() if k in taken}, profiles)
        if role == "source" and file.table and "receiver" not in file.table:
            driver.span_both()  # a rig with no IQ receiver is as likely to have a CW generator
    return driver


def _profiled(
    role: str, keys: Mapping[str, Any], profiles: Sequence[Profile]
) -> ProfileDriver[Any, Any]:
    kind = _PROFILED[role]
    return kind(checked(kind.settings_model, keys), profiles)


def _named_profile(role: str, name: object, file: SettingsFile) -> Profile:
    if not isinstance(name, str):
        raise InputError('Give the name of a file, in quotes, such as "mine.toml".')
    if path := file.find(name):
        profile = read_profile(path)
    elif name.strip().lower() in shipped():
        profile = shipped()[name.strip().lower()]
    else:
        names = [each for each, one in shipped().items() if one.role == role]
        raise InputError(
            f"There is no profile {name!r:.40}.{suggest(name, names)} Name a TOML file"
            + (f", or one of: {', '.join(names)}." if names else ".")
        )
    if profile.role != role:
        raise InputError(f"{name} has the role {profile.role}, not {role}. Name it in that table.")
    return profile


def _from_file(role: str, keys: Mapping[str, Any], file: SettingsFile) -> Driver:
    with error_context("driver"):
        path = file.find(keys["driver"])
        assert path is not None
        kind = driver_in(path, role, ("open", *_METHODS[role], "close"))
    return held_to_read_backs(kind(checked(kind.settings_model, keys)), role)


def _load(role: str, point: metadata.EntryPoint) -> type[Driver]:
    try:
        kind = point.load()
    except Exception as error:
        raise InputError(
            f"driver: {point.value} did not load ({error}). Mend or reinstall its package."
        ) from error
    needed = ("open", *_METHODS[role], "close")
    if not (isinstance(kind, type) and issubclass(kind, Driver) and has_methods(kind, needed)):
        raise InputError(
            f"driver: {point.value} is no {role}. Make it a subclass of Driver with the methods "
            f"{', '.join(needed)}."
        )
    return kind
