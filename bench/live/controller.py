"""The loop that owns the rig: it takes the pages' requests in turn, and measures in between."""

import itertools
import json
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from ...dsp.errors import InputError
from ...instruments.rig.rig import Rig
from ...instruments.roles import InstrumentError
from ...instruments.safety.guard import ExcessGainError, InhibitedError
from ...instruments.settings import checked as checked_as
from ...sequences.core.point import Result, Row
from ...sequences.core.session import range_warnings
from ...sequences.dpd.predistortion import training_notes
from ..runs.plan import PlanSource
from ..runs.uncertain import with_uncertainties
from ..runs.workers import one_thread
from .board import Board
from .controls import controls
from .panels import History, frozen_trace, panels
from .readouts import readouts
from .requests import Request
from .setting import CheckedSetting, KeptPredistorter, Setting, check_setting
from .snapshot import store_snapshot, write_report_apart
from .start import Offer
from .switch import RfSwitch
from .updates import Updates

_MOST_WAITING = 8
_SHORTEST_UPDATE_S = 1 / 15  # the eye follows no more
_IDLE_S = 0.1
_SWITCHED_OUT = "The predistorter was switched out: it is for another signal or carrier."


class Controller:
    """Making it checks the plan, and touches nothing. Only `hear` is for other threads."""

    def __init__(self, plan: PlanSource | None, rig: Rig, snapshots: Path) -> None:
        rig.power.check_attended(rig.ask)
        self._rig, self._offer, self._home = rig, Offer.of(plan, rig), snapshots
        # With no plan, the signal is chosen once the source has said whether it can modulate.
        self._planned = None if plan is None else self._offer.beginning(rig)
        self._methods, self.board = self._offer.methods(), Board()
        self.switch = RfSwitch(rig, lambda state: self.board.put(rf=state))
        self._waiting, self._asked = deque[Request](), threading.Condition()
        self._reports, self._notices = ThreadPoolExecutor(1), itertools.count()
        self._kept: KeptPredistorter | None = None
        self._updates: Updates | None = None
        self._played: CheckedSetting | None = None  # the last to give a result, since RF came on
        self._history, self._spectrum = History(), Row()
        self._serial = self._count = 0  # of the setting, and of the updates
        about = {"simulated": rig.about.simulated, "hardware": rig.about.hardware}
        name = Path(rig.about.file.name).name if rig.about.file else ""
        self.board.put(about=about | {"title": self._offer.plan.title, "rig": name})

    def hear(self, text: str) -> bool:
        """Take a page's message, without waiting. Return whether it only says "seen"."""
        try:
            message = json.loads(text)
        except (ValueError, RecursionError):
            message = None
        if not isinstance(message, dict):
            self._tell("refused", "The request is no JSON object. Reload the page.")
        elif message.get("do") == "off":
            self.switch.turn_off()
        elif message.get("do") == "seen":
            self.switch.heard()
            return True
        else:
            try:
                self._queue(checked_as(Request, message))
            except InputError as error:
                self._tell("refused", str(error))
        return False

    def _queue(self, request: Request) -> None:
        with self._asked:
            if self._waiting and request.replaces(self._waiting[-1]):
                self._waiting.pop()
            if len(self._waiting) >= _MOST_WAITING:
                raise InputError("The rig is still busy with earlier requests. Try again.")
            self._waiting.append(request)
            self._asked.notify()

    def run(self) -> None:
        """Open the rig, and serve until a fault or a signal. Either leaves RF and the rails off."""
        try:
            with one_thread(), self._rig:
                self._take(self._planned or self._offer.beginning(self._rig))
                with self.switch.watching():
                    while True:
                        self._turn()
        except BaseException as error:
            cause = str(error) if isinstance(error, Exception) else "ampbench live was stopped."
            self.board.put(busy="", fault=cause)
            self.switch.end(confirmed="MAY STILL BE" not in cause)
            raise

    def finish_reports(self) -> None:
        """Wait for the reports that are still being written."""
        self._reports.shutdown()

    def _turn(self) -> None:
        begun_s = time.monotonic()
        self._rig.wait(0)  # raises what the patrol has found
        if self.switch.failure is not None:
            raise self.switch.failure
        with self._asked:
            request = self._waiting.popleft() if self._waiting else None
        try:
            if request is not None:
                self._carry_out(request)
            elif self.switch.on:
                self._update()
        except InhibitedError:
            if request is not None:
                self._tell("refused", "RF off cut it short, so nothing was kept.")
        except (InputError, ExcessGainError) as error:
            self._tell("refused", str(error))
        except RuntimeError as error:
            if isinstance(error, InstrumentError) or not self._rig.guard.inhibited.is_set():
                raise  # otherwise RF went off just before the power was to be read
        if request is not None:
            self.board.put(busy="")
            return
        pause_s = begun_s + _SHORTEST_UPDATE_S - time.monotonic() if self.switch.on else _IDLE_S
        with self._asked:
            self._asked.wait_for(lambda: self._waiting, max(pause_s, 0))

    def _carry_out(self, request: Request) -> None:
        if request.do == "freeze":
            self.board.put(frozen=frozen_trace(self._spectrum) if request.frozen else None)
            return
        if request.do == "on":
            self._turn_on(request.stops)
        elif request.do == "set":
            self._set(request)
        elif not self.switch.on:
            raise InputError("RF is off, and only RF on turns it on. Press that first.")
        elif request.do == "train":
            self._train(request.method)
        else:
            self._snapshot(request.serial_number.strip())

    def _turn_on(self, stops: int | None) -> None:
        if not self.switch.on:
            self._played = None
            self._history.interrupt()
            self._take(self._checked)
        self.switch.turn_on(stops)
        self.board.put(notice=None)

    def _set(self, request: Request) -> None:
        old, notice = self._checked.setting, None
        signal = old.signal
        if request.signal is not None:
            offered = {each.name: each for each in self._offer.signals}
            if request.signal not in offered:
                raise InputError(
                    f"There is no signal {request.signal!r:.40}. Choose from the list."
                )
            signal = offered[request.signal]
        new = Setting(
            signal.changed(request.fields),
            request.stated_drive() or old.drive,
            request.frequency_hz or old.frequency_hz,
            old.predistorter,
        )
        if request.predistorter is not None:
            new = replace(new, predistorter=self._fit_for(new) if request.predistorter else None)
        elif old.predistorter is not None and not new.suits(old.predistorter):
            new, notice = replace(new, predistorter=None), _SWITCHED_OUT
        self._take(check_setting(new, self._offer.plan, self._rig))
        if new.signal.table != old.signal.table:
            self._history.interrupt()
        if notice:
            self._tell("warning", notice)
        else:
            self.board.put(notice=None)

    def _fit_for(self, setting: Setting) -> KeptPredistorter:
        if self._kept is None or not setting.suits(self._kept):
            raise InputError("There is no predistorter for this signal and carrier. Train one.")
        return self._kept

    def _take(self, checked: CheckedSetting) -> None:
        """Make a setting the present one. Figures from before it are stale."""
        self._checked, self._updates = checked, None
        self._kept = self._kept or self._offer.predistorter(checked.setting.signal, self._rig)
        self._serial += 1
        self._show_controls()
        if not self._count:
            self._show(Result({}))

    def _show_controls(self) -> None:
        shown = controls(self._checked, self._offer, self._kept, self._rig)
        self.board.put(controls=shown | {"serial": self._serial, "methods": self._methods})

    def _update(self, *, whole: bool = False) -> Result:
        """Measure and show. What the rig refuses on the way gives way to the last that played."""
        self._updates = self._updates or Updates(self._checked, self._rig)
        try:
            result = self._updates.next(whole=whole)
        except (InputError, ExcessGainError):
            played, self._played = self._played, None
            if played is None or played is self._checked:
                self.switch.turn_off()
            else:
                self._take(played)
            raise
        self._played, self._count = self._checked, self._count + 1
        self._show(result)
        return result

    def _show(self, result: Result) -> None:
        checked, row = self._checked, result.row and with_uncertainties(self._rig, result.row)
        warnings = [*self._offer.warnings, *checked.warnings, *result.warnings]
        frame = {"readouts": readouts(checked, row), "warnings": list(dict.fromkeys(warnings))}
        frame |= {"serial": self._serial if row else None, "count": self._count}
        if row:
            plots = panels(checked, result)
            self._spectrum = plots["spectrum"]
            frame |= {"panels": plots, "history": self._history.add(checked, row)}
            frame["levels"] = {
                key: row.get(key) for key in ("output_dbm", "obo_db", "input_dbm", "ibo_db")
            }
        self.board.put(frame=frame)

    def _train(self, method: str) -> None:
        setting = self._checked.setting
        if not setting.signal.modulated:
            raise InputError("A predistorter is trained on a modulated signal. Choose one.")
        if method not in self._methods:
            raise InputError(f"There is no method {method!r:.40}. Choose from the list.")
        measurement = check_setting(setting, self._offer.plan, self._rig, train=method).point.detail
        self._take(self._checked)
        self._history.interrupt()
        self.board.put(busy="training", notice=None)
        with range_warnings():
            training = measurement.predistortion.training(measurement)
        if training.predistorter is None:
            raise InputError(training.warning or "Training found no predistorter.")
        table, notes = setting.signal.table, training_notes(training)
        kept = KeptPredistorter(
            method, table, setting.frequency_hz, training.predistorter, setting.drive, notes
        )
        trained = check_setting(replace(setting, predistorter=kept), self._offer.plan, self._rig)
        self._kept = kept
        self._take(trained)
        if training.warning:
            self._tell("warning", training.warning)

    def _snapshot(self, serial_number: str) -> None:
        self.board.put(busy="saving")
        result = self._update(whole=True)
        folder = store_snapshot(
            self._checked, result, self._offer.plan, self._rig, self._home, serial_number
        )
        self.board.put(notice=None, saved=f"Saved in {folder}. Its report is being written.")
        signed = self._offer.plan.report is not None
        self._reports.submit(lambda: self.board.put(saved=write_report_apart(folder, signed)))

    def _tell(self, kind: str, text: str) -> None:
        self.board.put(notice={"kind": kind, "text": text, "number": next(self._notices)})
