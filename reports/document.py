"""What a report is made from: plain values, with nothing left to measure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..dsp.arrays import Traces


@dataclass(frozen=True, eq=False)
class Point:
    """One measured point. Any key of `row` and any trace may be missing.

    Each of `stages` has the keys name, ok, found, expected and advice.
    """

    label: str
    row: Mapping[str, Any]
    traces: Traces = field(default_factory=dict)
    stages: Sequence[Mapping[str, Any]] = ()
    row_number: int | None = None  # in the run's table, where that is not its place in a document

    @property
    def unlocked(self) -> bool:
        """Whether the receiver was tried on this point and failed."""
        return self.row.get("locked") is not None and not self.row["locked"]


@dataclass(frozen=True, eq=False)
class Document:
    """A run or an analysis, ready to be reported.

    `kind` is "analysis" or a sequence's name. `verdict` is "pass", "fail", "inconclusive",
    "aborted" or None.

    `conditions` holds groups ("Signal", "Rig") of label and text. `swept` names the row keys that
    the plan varies, "case" and "repeat" among them. Each of `limits` has the keys key, where
    (text), min, max, measured (the worst), margin, verdict and reason. `summary` holds figures
    over all rows, by keys that end in their unit, or under "groups" a row of them for each sweep.
    `nominal` says that the powers in dBm were never calibrated. `parts` are the steps of a
    datasheet or the runs of a comparison, and one that is `nested` stands inside another's report.
    `unvouched` says that only the rig file stands for the level at the input.

    `decision_rule` is "simple" or "guard-band". `budgets` and `instruments` are as run.json has
    them, each instrument with its role and certificate. `signing` may hold a company, the bytes of
    its logo, and the labels of the signatures.
    """

    title: str
    kind: str
    verdict: str | None
    simulated: bool
    created: str
    version: str
    conditions: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    points: Sequence[Point] = ()
    swept: Sequence[str] = ()
    limits: Sequence[Mapping[str, Any]] = ()
    summary: Mapping[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    nominal: bool = False
    parts: Sequence["Document"] = ()
    nested: bool = False
    unvouched: bool = False
    decision_rule: str = "simple"
    budgets: Sequence[Mapping[str, Any]] = ()
    instruments: Sequence[Mapping[str, Any]] = ()
    signing: Mapping[str, Any] = field(default_factory=dict)
