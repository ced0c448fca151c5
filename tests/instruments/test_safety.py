"""Whatever goes wrong, the amplifier is not harmed."""

import itertools
import json
import math
import signal
import sys
import threading

import numpy as np
import pytest
from racks import COMMAND, RACKS, RAILS, power_dbm, process, scpi, short_run, tables, tones, until

from ampbench.bench.cli import main
from ampbench.dsp.channel import Rapp
from ampbench.dsp.errors import InputError
from ampbench.dsp.waveform import Waveform
from ampbench.instruments import InstrumentError, load_rig
from ampbench.instruments.emulators import Rack
from ampbench.instruments.power import Power, Rail
from ampbench.instruments.roles import SupplyReading
from ampbench.instruments.watch import probe_length

TONE = tones(33)


def levels_sent(rack):
    words = [command.replace(";", " ").split() for role, command in rack.log if role == "source"]
    return [float(w[1]) - 1 for w in words if w[0] in (":POW", "SOUR1:POW")]


def rig_file(folder, rack, *changes):
    text = rack.rig_text()
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (folder / "rig.toml").write_text(text)
    return str(folder / "rig.toml")


@pytest.mark.parametrize("kind", RACKS)
def test_a_seeded_share_of_the_faults_at_every_exchange(kind):
    """tests/speed/fault_sweep.py tries them all."""
    clean, rng = short_run(kind), np.random.default_rng(len(kind))
    assert clean.error is None and not clean.broken and len(clean.readings) == 6
    faults = ["disconnect", "hangup", "dead", "ignore"] * 5 + ["stall", "refuse", "over-current"]
    places = rng.permutation(np.linspace(1, clean.exchanges, len(faults)).astype(int))
    runs = {
        (fault, at): short_run(kind, fault, at, expected=clean.readings, timeout_s=0.5)
        for fault, at in zip(faults, places.tolist(), strict=True)
    }
    assert {case: (run.broken, run.error) for case, run in runs.items() if run.broken} == {}
    assert sum(run.error is not None for run in runs.values()) >= 5


def test_the_run_command_keeps_those_promises_too():
    clean = short_run("rs", command=True)
    assert clean.error is None and not clean.broken and len(clean.readings) == 2
    for fault, share in ("dead", 0.5), ("over-current", 0.8), ("SIGINT", 0.7):
        at = round(share * clean.exchanges)
        run = short_run("rs", fault, at, expected=clean.readings, command=True)
        assert run.error is not None and not run.broken, (fault, run)


@pytest.mark.parametrize("exchanges", [0, 4])
def test_the_rails_wait_for_a_patrol_that_is_reading_a_slow_supply(exchanges):
    with Rack("keysight", powered=False) as rack:
        with load_rig(tables(rack, switched=True)):
            rack.inject("late", role="supply", times=12, delay_s=0.06)
            until(lambda: rack.faults_fired > exchanges)
        commands = [command for _, command in rack.log]
        first_off = max(n for n, c in enumerate(commands) if c == "OUTP ON;*OPC?")
        first_off = commands.index("OUTP OFF;*OPC?", first_off)
        chosen = [c.split(";")[0][-1] for c in commands[first_off:] if c.startswith("INST:NSEL ")]
        assert commands[first_off + 1] == "OUTP?" and chosen == ["1", "2"]
        assert not rack.supply_on(1) and not rack.supply_on(2)


class SlowSupply:
    """Its drain, output 1, gives these readings after it is switched off."""

    def __init__(self, volts):
        self.volts, self.log = volts, []

    def switch_off(self, channel):
        self.log.append(f"off {channel}")

    def measure(self, channel):
        self.log.append(next(self.volts))
        return SupplyReading(self.log[-1], 0.0, False)


def test_a_gate_stays_on_until_the_drain_has_discharged():
    rails, supply = [Rail(**rail) for rail in RAILS], SlowSupply(iter([20, 6, 2]))
    Power("supply", supply, rails).off(anyway=True)
    assert supply.log == ["off 1", 20, 6, 2, "off 2"]
    stuck = SlowSupply(itertools.repeat(27))
    with pytest.raises(InstrumentError, match=r"MAY STILL BE POWERED.*stands at 27 V"):
        Power("supply", stuck, rails, wait_s=0.3).off(anyway=True)
    assert "off 2" not in stuck.log


def test_a_ctrl_c_during_the_stop_neither_leaves_a_rail_on_nor_hides_the_warning():
    class Log(list):
        def append(self, entry):
            if entry == ("supply", "OUTP:SEL OFF"):
                signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
            super().append(entry)

    with Rack("rs") as rack:
        with pytest.raises(InstrumentError, match="RF MAY STILL BE ON"):  # noqa: SIM117
            with load_rig(tables(rack, switched=True)) as rig:
                rig.play(TONE, input_dbm=-20)
                rack.inject("dead", role="source")
                rack._faults.log = Log(rack.log)
        assert not rack.supply_on(1) and not rack.supply_on(2)


def test_a_ramp_starts_below_a_low_max_output():
    with Rack("rs") as rack:
        rig = load_rig(tables(rack, amplifier={"max_output_dbm": 0}))
        with pytest.raises(InstrumentError, match="max_output_dbm"), rig:
            rig.play(TONE, input_dbm=-5)
        assert -30 < rack.highest_dbm < -29.5  # the gain is 30 dB


def test_a_keysights_leftover_level_offset_is_cleared_without_a_preset():
    with Rack("keysight") as rack:
        rig = tables(rack)
        rig["source"]["reset"] = False
        scpi(rig["source"]["address"], ":POW:OFFS -5", "*OPC?")
        with load_rig(rig) as opened:
            opened.play(TONE, input_dbm=-20)
        assert rack.highest_dbm == pytest.approx(-20, abs=0.03)


def test_a_nominal_gain_that_is_far_out_gets_one_warning(caplog):
    with Rack("pluto") as rack:
        rig = tables(rack)
        rig["receiver"]["full_scale_dbm"] = -20
        with load_rig(rig) as opened:
            opened.play(TONE, input_dbm=-20)
            opened.play(TONE, input_dbm=-30)
    assert caplog.text.count("and the rig expects 30") == 1


def test_a_pluto_that_refuses_its_optional_attributes_still_plays_and_goes_off():
    with Rack("pluto") as rack:
        optional = "DEBUG|_available|ensm_mode|tracking_en"
        rack.inject("refuse", role="source", match=optional, times=math.inf)
        with load_rig(tables(rack)) as rig:
            rig.play(TONE, input_dbm=-20)
            assert rack.input_dbm == pytest.approx(-20, abs=0.03)
        assert rack.faults_fired and not rack.rf_on


def test_off_says_when_a_run_could_turn_rf_on_again(tmp_path, capsys):
    with Rack("rs") as rack:
        with load_rig(rack.rig()) as rig:
            rig.play(TONE, input_dbm=-20)
            assert main(["off", rig_file(tmp_path, rack)]) == 0 and not rack.rf_on
            assert "A RUN STILL HOLDS" in capsys.readouterr().out
        assert main(["off", rig_file(tmp_path, rack)]) == 0
        assert "A RUN" not in capsys.readouterr().out


def test_a_source_that_dies_while_on_is_loud_and_the_rails_still_go():
    with Rack("rs") as rack:
        with pytest.raises(InstrumentError, match=r"^RF MAY STILL BE ON.*\nWhat went wrong first"):  # noqa: SIM117
            with load_rig(tables(rack, switched=True)) as rig:
                rig.play(TONE, input_dbm=-20)
                rack.inject("dead", role="source")
                rig.play(TONE, input_dbm=-19)
        assert rack.rf_on and not rack.supply_on(1) and not rack.supply_on(2)


def test_the_level_ramps_from_far_below_for_each_new_waveform():
    with Rack("keysight") as rack, load_rig(rack.rig()) as rig:
        rig.play(TONE, input_dbm=6)
        assert levels_sent(rack) == [-22, -16, -10, -7, -4, -1, 2, 5, 6]
        rack.log.clear()
        rig.play(tones(33), input_dbm=-3)
        rig.play(tones(3, 8), input_dbm=-9)
        assert levels_sent(rack) == [-3, -22, -16, -10, -9] and rack.uploads == 2


def test_samples_changed_in_place_are_checked_again():
    waveform = tones(1)
    with Rack("rs") as rack, load_rig(rack.rig()) as rig:
        rig.play(waveform, input_dbm=0)
        waveform.samples[5] = 1000
        with pytest.raises(InputError, match="max_peak_input_dbm"):
            rig.play(waveform, input_dbm=0)
        assert not rack.rf_on and rack.highest_peak_dbm < 0.1


def test_a_carrier_outside_the_units_own_range_stops_the_plan_before_any_rf():
    with Rack("pluto") as rack:
        rig = load_rig(rack.rig())
        rig.check(TONE, input_dbm=-20, frequency_hz=5.8e9)  # as a modified unit could
        with pytest.raises(InputError, match=r"to 3\.8 GHz"), rig:
            pytest.fail("the rig opened")


def test_a_burst_is_probed_over_its_whole_period():
    burst = Waveform(np.r_[np.ones(3000), np.zeros(17000)] + 0j, 1e6)
    assert probe_length(burst) == 20000 and probe_length(tones(5, count=1 << 16)) == 2048


@pytest.mark.parametrize(
    ("kind", "stated", "message", "most_dbm"),
    [
        ("rs", {"gain_db": 20, "saturated_dbm": 20}, "the gain is 30.0 dB", -22),
        ("rs", {"saturated_dbm": 22}, "above the saturated_dbm", -3),
        ("pluto", {"max_output_dbm": 15.5}, "above max_output_dbm", -14.2),
        ("pluto", {"back_off": "p1db", "p1db_dbm": 22}, "the gain fell by", 5),
        ("pluto", {"max_compression_db": 1}, "the gain fell by", -1),
    ],
)
def test_a_ramp_stops_where_a_bound_is_left(kind, stated, message, most_dbm):
    with Rack(kind) as rack, load_rig(tables(rack, amplifier=stated)) as rig:
        with pytest.raises(InstrumentError, match=message):
            rig.play(TONE, input_dbm=9)
        assert not rack.rf_on and rack.highest_dbm < most_dbm + 0.1


def test_a_gain_that_rises_stops_the_ramp():
    def unstable(x):
        return Rapp()(x * np.where(np.abs(x) > 0.2, 3, 1))

    unstable.compression_db = 0.0
    with Rack("pluto", amplifier=unstable) as rack, load_rig(tables(rack)) as rig:
        with pytest.raises(InstrumentError, match="the gain rose"):
            rig.play(TONE, input_dbm=0)
        assert rack.highest_dbm < -9.9


@pytest.mark.parametrize("kind", ["pluto", "rs"])
def test_a_dead_amplifier_is_not_driven_harder(kind):
    with Rack(kind, powered=False) as rack:
        rig = {k: v for k, v in tables(rack).items() if k not in ("supply", "rail")}
        with load_rig(rig) as rig, pytest.raises(InstrumentError, match="no signal"):
            rig.play(TONE, input_dbm=6)
        assert rack.highest_dbm < -6.9


def test_rails_go_on_in_order_and_a_current_bound_ends_all():
    rails = [RAILS[0], RAILS[1] | {"max_current_a": "30 mA"}]
    with Rack("keysight", powered=False) as rack:
        live, settle = [], rack._settle
        with pytest.raises(InstrumentError, match="above its max_current_a"):
            for server in rack._servers.values():
                server._after = lambda: (
                    settle(),
                    live.append((rack.supply_on(2), rack.supply_on(1), rack.rf_on)),
                )
            with load_rig(tables(rack, switched=True, rail=rails)) as rig:
                rig.play(TONE, input_dbm=6)
        steps = [sum(now) for before, now in zip(live, live[1:], strict=False) if before != now]  # noqa: RUF007
        assert steps == [1, 2, 3, 2, 1, 0] and all(g >= d >= rf for g, d, rf in live)
        assert rack.highest_dbm < -6.9


def test_a_gate_stays_on_while_the_drain_is_not_confirmed_off():
    with Rack("rs", powered=False) as rack:
        with pytest.raises(InstrumentError, match="MAY STILL BE POWERED"):  # noqa: SIM117
            with load_rig(tables(rack, switched=True)):
                rack.inject("ignore", match="OUTP:SEL OFF", times=3)
        assert rack.supply_on(1) and rack.supply_on(2)


@pytest.mark.parametrize(("peak_dbm", "calibrates"), [(18, False), (23, True)])
def test_a_pluto_calibrates_only_into_an_amplifier_that_is_off_and_can_bear_it(
    peak_dbm, calibrates
):
    rated = {"max_input_dbm": peak_dbm, "max_peak_input_dbm": peak_dbm}
    for switched in True, False:
        with Rack("pluto") as rack:
            with load_rig(tables(rack, switched=switched, amplifier=rated)) as rig:
                for frequency_hz in 2.4e9, 915e6:
                    rig.play(TONE, input_dbm=-20, frequency_hz=frequency_hz)
            asked = any(command.endswith("calib_mode tx_quad") for _, command in rack.log)
            assert asked == (calibrates and switched) and not rack.bursts


def test_an_operator_is_asked_and_nobody_is_a_refusal(caplog):
    with Rack("rs") as rack:
        rig, asked = load_rig(tables(rack, amplifier={"power": "operator"})), []
        with pytest.raises(InputError, match="nobody"), rig:
            pass
        rig.ask = lambda question: "no"
        with pytest.raises(InputError, match="did not confirm"), rig:
            pass
        assert rack.highest_dbm == -math.inf
        rig.ask = lambda question: asked.append(question) or "Yes"
        with rig:
            rig.play(TONE, input_dbm=-20)
        assert "is off" in asked[0] and "amplifier on" in asked[1] and "off now" in caplog.text


def test_a_run_that_needs_an_operator_is_refused_before_it_takes_its_folder(tmp_path, capsys):
    with Rack("rs") as rack:
        rig = rig_file(tmp_path, rack, "[amplifier]", '[amplifier]\npower = "operator"')
        assert main(["run", "cw", "--rig", rig, "--out", str(tmp_path / "run")]) == 2
    assert "nobody" in capsys.readouterr().err and not rack.log and not (tmp_path / "run").exists()


def test_an_interlock_is_watched_while_the_caller_is_busy(tmp_path):
    (door := tmp_path / "door.txt").write_text("shut")
    (tmp_path / "lab.py").write_text(
        f"from pathlib import Path\ndef door():\n"
        f"    return Path({str(door)!r}).read_text() == 'shut' or 'the door is open'\n"
    )
    interlock = {"file": str(tmp_path / "lab.py"), "function": "door"}
    with Rack("rs") as rack:
        rig = load_rig(tables(rack, switched=True, interlock=interlock))
        with pytest.raises(InstrumentError, match="the door is open"), rig:
            rig.play(TONE, input_dbm=-20)
            door.write_text("open")
            until(lambda: not rack.rf_on and not rack.supply_on(1))
        with pytest.raises(InstrumentError, match="the door is open"), rig:
            pytest.fail("the rig opened")
        door.write_text("shut")
        with pytest.raises(InstrumentError, match="the door is open"), rig:
            threading.Timer(0.1, door.write_text, ["open"]).start()
            rig.wait(600)


@pytest.mark.parametrize("interlock", [lambda: None, lambda: 1 / 0, lambda: "hot", lambda: False])
def test_only_true_closes_an_interlock(interlock):
    with pytest.raises(InstrumentError, match="interlock"), load_rig() as rig:
        rig.interlocks.append(interlock)
        rig.play(TONE, input_dbm=-20)


def test_a_second_run_is_kept_off_the_instruments():
    with Rack("keysight") as rack:
        other = rack.rig()
        other["source"]["address"] = other["source"]["address"].replace("TCPIP::", "tcpip0::")
        with load_rig(rack.rig()) as rig:
            rig.play(TONE, input_dbm=-20)
            with pytest.raises(InstrumentError, match="another run"), load_rig(other):
                pass
            assert rack.rf_on and power_dbm(rig.capture(64, sample_rate_hz=1e6)) > 9
        with load_rig(other):
            assert not rack.rf_on


@pytest.mark.parametrize("kind", RACKS)
def test_off_works_after_a_crash_and_with_a_broken_rig_file(kind, tmp_path, capsys):
    with Rack(kind, dirty=True) as rack:
        broken = ["[amplifier]", '[calibration]\nfile = "lost.json"\n[amplifier]\npower = "supply"']
        path = rig_file(tmp_path, rack, *broken, "[source]", "[source]\ntypo = 1")
        assert rack.rf_on and main(["off", path, "--json"]) == 0
        assert (
            not rack.rf_on and not rack.supply_on(1) and json.loads(capsys.readouterr().out)["ok"]
        )
        rack.inject("dead", role="source")
        assert main(["off", path]) == 3 and "RF MAY STILL BE ON" in capsys.readouterr().err


@pytest.mark.parametrize("kind", RACKS)
def test_doctor_leaves_rf_off_and_names_each_failure(kind, tmp_path, capsys):
    with Rack(kind) as rack:
        rack.inject("dead", role="power_meter")
        assert main(["doctor", rig_file(tmp_path, rack), "--json"]) == 3
        findings = json.loads(capsys.readouterr().out)["findings"]
        assert [f["part"] for f in findings if not f["ok"]] == ["power meter"] and len(
            findings
        ) == 5
        assert rack.highest_dbm < -40 and not rack.bursts  # a Pluto boots with its LO leaking


PLAN = """
[signal]
constellation = "qpsk"
symbol_rate_hz = 1e6
symbols = 1024
[sweep]
input_dbm = { start = -15, stop = -14, step = 0.001 }
"""


@pytest.mark.parametrize(("kind", "stop"), [("pluto", signal.SIGINT), ("rs", signal.SIGTERM)])
def test_a_signal_turns_rf_off_and_keeps_the_rows(kind, stop, tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN)
    rows = tmp_path / "run" / "rows.jsonl"
    with Rack(kind) as rack:
        args = ["run", tmp_path / "plan.toml", "--rig", rig_file(tmp_path, rack), "--json"]
        with process(*COMMAND, *args, "--out", rows.parent) as child:
            until(lambda: child.poll() or (rows.exists() and rows.read_text() and rack.rf_on), 300)
            child.send_signal(stop)
            out, err = child.communicate(timeout=300)
        assert child.returncode == 128 + stop and not rack.rf_on, err
    printed = json.loads(out)
    assert printed["verdict"] == "aborted"
    assert 0 < len(printed["rows"]) == len(rows.read_text().splitlines())


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGQUIT])
def test_a_signal_turns_rf_off_under_a_labs_own_script(stop, tmp_path):
    script = (
        "import sys, time, numpy\n"
        "from ampbench.dsp.waveform import Waveform\n"
        "from ampbench.instruments import load_rig\n"
        "with load_rig(sys.argv[1]) as rig:\n"
        "    rig.play(Waveform(numpy.ones(64, complex), 1e6), input_dbm=-20)\n"
        "    print(flush=True)\n"
        "    time.sleep(600)\n"
    )
    with (
        Rack("keysight") as rack,
        process(sys.executable, "-c", script, rig_file(tmp_path, rack)) as child,
    ):
        child.stdout.readline()
        assert rack.rf_on
        child.send_signal(stop)
        assert child.wait(60) == 128 + stop and not rack.rf_on


@pytest.mark.parametrize("command", ["CLOSE iio:device3", "CLOSE iio:device2", "OPEN iio:device2"])
def test_a_signal_is_not_lost_inside_libiios_finaliser(command):
    class Log(list):
        def append(self, entry):
            if entry[1].startswith(command) and not any(c.startswith(command) for _, c in self):
                signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
            super().append(entry)

    with Rack("pluto") as rack:
        rack._faults.log = Log()
        with pytest.raises(SystemExit, match="143"), load_rig(tables(rack)) as rig:
            for input_dbm in -20, -20.1, -20.2:
                rig.play(TONE, input_dbm=input_dbm)
        assert not rack.rf_on
