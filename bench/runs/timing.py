"""`timing` in run.json: where the time of a run's last sitting went."""

from collections.abc import Mapping
from typing import Any

from ...instruments.stopwatch import Stopwatch

_PARTS = ("settling", "acquisition", "training", "analysis", "workers", "report")
_SHOWN_S = 0.05  # less than this would print as 0.0 s


def timing(
    watch: Stopwatch, on_workers: Mapping[str, float], identities: Mapping[str, Mapping[str, str]]
) -> dict[str, Any]:
    """Return a stopwatch's parts. `on_workers` has the seconds of other processes, by part."""
    roles: dict[str, list[str]] = {}
    for role, identity in identities.items():
        if watch.exchanges[address := identity.get("address", "")]:
            roles.setdefault(address, []).append(role)
    instruments = {
        "+".join(names): {"exchanges": watch.exchanges[at], "time_s": round(watch.seconds[at], 3)}
        for at, names in roles.items()
    }
    # A lab's own code may talk to an instrument that the rig does not list.
    unlisted_s = sum(s for part, s in watch.seconds.items() if part not in (*_PARTS, *roles))
    seconds = {part: watch.seconds[part] for part in _PARTS}
    seconds |= {"other": watch.other_s + unlisted_s, "overlap": watch.overlap_s}
    return {
        "total_s": round(watch.total_s, 3),
        "instruments": instruments,
        **{f"{part}_s": round(s, 3) for part, s in seconds.items()},
        "on_workers": {f"{part}_s": round(s, 3) for part, s in on_workers.items()},
    }


def timing_line(found: Mapping[str, Any]) -> str:
    """Return a run's `timing` in one line, with the longest part first."""
    parts = [(found[f"{part}_s"], f"{part} {found[f'{part}_s']:.1f}") for part in _PARTS]
    if instruments := found["instruments"].values():
        talk_s = sum(each["time_s"] for each in instruments)
        count = sum(each["exchanges"] for each in instruments)
        parts.append((talk_s, f"instruments {talk_s:.1f} in {count:,} exchanges"))
    parts = [*sorted(parts, reverse=True), (found["other_s"], f"other {found['other_s']:.1f}")]
    line = f"Time: {found['total_s']:.1f} s"
    if shown := [text for seconds, text in parts if seconds >= _SHOWN_S]:
        overlap = f"; {found['overlap_s']:.1f} overlapped" if found["overlap_s"] >= _SHOWN_S else ""
        line += f" ({', '.join(shown)}{overlap})"
    return line
