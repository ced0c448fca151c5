"""The live view's promises, held against the emulators' own state."""

import math
import threading

import pytest
from live_view import readouts, viewing
from racks import tables, until

from ampbench.bench.live import controller, switch
from ampbench.dsp.errors import InputError
from ampbench.instruments import InstrumentError, load_rig
from ampbench.instruments.emulators import Rack
from ampbench.sequences.dpd.trainers import TRAINERS, TrainingMethod

TONE = {"sequence": "cw", "sweep": {"input_dbm": -20}}
CARRIER = {
    "signal": {"constellation": "qpsk", "symbol_rate_hz": 1e6, "symbols": 256},
    "sweep": {"input_dbm": -20},
}


def rig_of(rack, **amplifier):
    return tables(rack, switched=True, amplifier={"ramp_step_db": 6} | amplifier)


class Gate:
    """Holds the rig's thread at one place, until it is opened."""

    def __init__(self):
        self.reached, self.opened = threading.Event(), threading.Event()

    def hold(self):
        self.reached.set()
        assert self.opened.wait(120)


def rf_on_commands(rack):
    return sum(role == "source" and "OUTP" in text and "ON" in text for role, text in rack.log)


def test_it_starts_off_and_a_refused_change_keeps_what_was_playing():
    with Rack("keysight", dirty=True) as rack, viewing(TONE, rig_of(rack)) as view:
        assert not rack.rf_on and rack.supply_on(1)
        assert view.ask("set", drive_key="input_dbm", drive="-15 dBm") is None
        assert not rack.rf_on
        view.on()
        before = view["controls"]
        drives = [math.nan, math.inf, 1e300, -1e9, 10**400, "loud", "", None, True, [1], {}]
        for request in [
            *({"drive_key": "input_dbm", "drive": drive} for drive in drives),
            *({"frequency_hz": hertz} for hertz in (math.nan, -1, 2.4, "900 GHz", "x")),
            {"drive": -10},
            {"drive_key": "output_dbm", "drive": 31},
            {"signal": "nothing"},
            {"fields": {"sequence": "lab.py"}},
            {"signal": "One carrier", "fields": {"signal.constellation": "../points.json"}},
            {"signal": "One carrier", "fields": {"signal.symbols": 4e6}},
            {"signal": "One carrier", "fields": {"signal.symbol_rate_hz": "5 GBd"}},
        ]:
            assert view.ask("set", **request), request
        refusal = view.ask("set", drive_key="input_dbm", drive=15)
        assert refusal.startswith("At a mean input of +15.00 dBm") and "max_input_dbm" in refusal
        for text in "", "[]", "{", '{"do": "explode"}':
            view.controller.hear(text)
        assert view["controls"] == before and view.error is None
        assert rack.rf_on and rack.input_dbm == pytest.approx(-15, abs=0.05)
    assert not rack.rf_on and not rack.supply_on(1)


def test_a_signal_whose_peaks_would_pass_a_rating_is_refused():
    with Rack("rs") as rack, viewing(TONE, rig_of(rack, max_peak_input_dbm=-18)) as view:
        view.on()
        assert "peaks" in view.ask("set", signal="Two tones")
        assert rack.rf_on and rack.highest_peak_dbm < -19.9


def test_a_level_that_excess_gain_forbids_gives_way_to_the_last():
    with Rack("keysight", level_error_db=3) as rack:
        with viewing(TONE, rig_of(rack, max_input_dbm=-12)) as view:
            view.on()
            view.send("set", drive_key="input_dbm", drive=-13)
            view.wait(lambda: view["notice"])
            assert "may pass a rating" in view["notice"]["text"]
            view.frame()
            assert view["controls"]["drive"] == -20
            assert rack.input_dbm == pytest.approx(-17, abs=0.05)
        assert rack.highest_dbm < -12


@pytest.mark.parametrize("kind", ["keysight", "pluto"])
def test_rf_off_ends_a_ramp_and_nothing_that_was_queued_turns_it_on(kind):
    gate = Gate()
    with Rack(kind) as rack, viewing(TONE, rig_of(rack)) as view:
        receiver = view.controller._rig.instruments["receiver"]
        capture = receiver.capture

        def slow_capture(*args, **keys):
            if rack.rf_on:
                gate.hold()
            return capture(*args, **keys)

        receiver.capture, stops = slow_capture, view["rf"]["stops"]
        view.send("on", stops=stops)
        assert gate.reached.wait(120) and (first_dbm := rack.input_dbm) < -30
        view.send("set", drive_key="input_dbm", drive=-10)
        view.send("on", stops=stops)
        view.send("off")
        view.send("on", stops=stops)  # from a page that has not seen RF off yet
        if kind != "pluto":  # whose one connection is busy with the reading
            until(lambda: not rack.rf_on)
        levels, note = [], rack._table.note
        rack._table.note = lambda signal: (levels.append(rack.input_dbm), note(signal))
        gate.opened.set()
        view.settle()
        view.wait(lambda: view["rf"]["state"] == "off")
        assert not rack.rf_on and max(levels) <= first_dbm + 0.01
        assert "RF stays off" in view["notice"]["text"]
        view.on()  # and the reading that was cut short has spoilt nothing
        assert rack.input_dbm == pytest.approx(-10, abs=0.3)


@pytest.mark.parametrize("busy", ["train", "snapshot"])
def test_rf_off_does_not_wait_for_a_training_or_a_snapshot(busy, monkeypatch, no_reports):
    gate = Gate()

    def train(task, input_dbm, start):
        gate.hold()
        task.probe.observe(task.plain, input_dbm)

    monkeypatch.setitem(TRAINERS, "sample", TrainingMethod(train))
    monkeypatch.setattr(controller, "store_snapshot", lambda *_: gate.hold())
    with Rack("keysight") as rack, viewing(CARRIER, rig_of(rack)) as view:
        view.on()
        view.send(busy)
        assert gate.reached.wait(120) and rack.rf_on
        view.off()
        assert not rack.rf_on and (count := rf_on_commands(rack))
        view.send("train")
        gate.opened.set()
        view.settle()
        assert rf_on_commands(rack) == count and not view["controls"]["predistorter"]["usable"]


def test_rf_goes_off_and_stays_off_when_no_page_is_heard_from(monkeypatch):
    with Rack("rs") as rack, viewing(TONE, rig_of(rack)) as view:
        view.on()
        view.listening = False
        monkeypatch.setattr(switch, "UNHEARD_S", 0.3)
        view.wait(lambda: view["rf"]["state"] == "off")
        assert not rack.rf_on and "no page" in view["rf"]["reason"]
        assert "No page is listening" in view.ask("on", stops=view["rf"]["stops"])
        view.listening = True
        view.settle()
        assert not rack.rf_on


@pytest.mark.parametrize("fault", ["receiver", "source", "interlock", "bug"])
def test_a_fault_ends_it_with_rf_and_the_rails_off(fault, monkeypatch):
    with Rack("keysight") as rack, viewing(TONE, rig_of(rack)) as view:
        view.on()
        if fault == "interlock":
            view.off()  # it is watched with RF off too
            view.controller._rig.interlocks.append(lambda: "The door is open")
        elif fault == "bug":
            monkeypatch.setattr(controller, "panels", lambda *_: 1 / 0)
        else:
            rack.inject("refuse" if fault == "receiver" else "dead", role=fault, times=math.inf)
        view.send("set", drive_key="input_dbm", drive=-21)
        until(lambda: view.error)
        assert isinstance(view.error, ZeroDivisionError if fault == "bug" else InstrumentError)
        assert view["fault"] == str(view.error) and not rack.supply_on(1)
        assert view["rf"]["state"] == ("unknown" if fault == "source" else "ended")
        assert rack.rf_on == (fault == "source") == ("RF MAY STILL BE ON" in view["fault"])


def test_a_scalar_rig_shows_a_tone_and_refuses_what_it_cannot_send():
    with Rack("siglent") as rack, viewing(None, rack.rig()) as view:
        frame = view.on()
        assert float(readouts(frame)["output_dbm"]["text"]) == pytest.approx(
            rack.output_dbm, abs=0.2
        )
        assert frame["panels"]["spectrum"]["y"]["range"][1] == pytest.approx(
            rack.output_dbm + 4, abs=1
        )
        assert "IQ receiver" in view.ask("set", signal="OFDM")
        assert not any(readout["limit"] for readout in frame["readouts"])


def test_a_plan_that_passes_a_rating_is_refused_before_anything_is_touched():
    with Rack("keysight") as rack, pytest.raises(InputError, match="max_input_dbm"):
        controller.Controller(TONE | {"sweep": {"input_dbm": 15}}, load_rig(rack.rig()), None)
    assert not rack.log


def test_requests_do_not_pile_up_behind_a_busy_rig():
    waiting = controller.Controller(TONE, load_rig(), None)
    for drive in range(-90, -20):
        waiting.hear(f'{{"do": "set", "drive_key": "input_dbm", "drive": {drive}}}')
    assert [request.drive for request in waiting._waiting] == [-21]
    for _ in range(100):
        waiting.hear('{"do": "snapshot"}')
    assert len(waiting._waiting) == 8 and "busy" in waiting.board.parts()["notice"]
