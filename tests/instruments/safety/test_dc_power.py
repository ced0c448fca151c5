"""The amplifier is switched in order, by its supply or by a person."""

import itertools
import math
import signal
import threading

import pytest
from racks import (
    RAILS,
    rig_file,
    tables,
    tones,
    until,
)

from ampbench.bench.cli import main
from ampbench.dsp.errors import InputError
from ampbench.instruments import InstrumentError, load_rig
from ampbench.instruments.emulators import Rack
from ampbench.instruments.roles import SupplyReading
from ampbench.instruments.safety.dc_power import DcPower, Rail

TONE = tones(33)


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
        assert commands[first_off + 1] == "OUTP?" and chosen == ["2"]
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
    DcPower("supply", supply, rails).off(anyway=True)
    assert supply.log == ["off 1", 20, 6, 2, "off 2"]
    stuck = SlowSupply(itertools.repeat(27))
    with pytest.raises(InstrumentError, match=r"MAY STILL BE POWERED.*stands at 27 V"):
        DcPower("supply", stuck, rails, wait_s=0.3).off(anyway=True)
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


def test_a_source_that_dies_while_on_is_loud_and_the_rails_still_go():
    with Rack("rs") as rack:
        with pytest.raises(InstrumentError, match=r"^RF MAY STILL BE ON.*\nWhat went wrong first"):  # noqa: SIM117
            with load_rig(tables(rack, switched=True)) as rig:
                rig.play(TONE, input_dbm=-20)
                rack.inject("dead", role="source")
                rig.play(TONE, input_dbm=-19)
        assert rack.rf_on and not rack.supply_on(1) and not rack.supply_on(2)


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


@pytest.mark.parametrize(
    ("peak_dbm", "blind", "calibrates"),
    [(18, True, False), (23, True, True), (23, False, False), (53, False, True)],
)
def test_a_pluto_calibrates_only_into_an_amplifier_that_is_off_and_can_bear_it(
    peak_dbm, blind, calibrates
):
    rated = {"max_input_dbm": peak_dbm, "max_peak_input_dbm": peak_dbm, "accept_blind_start": blind}
    rated["ramp_step_db"] = 10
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
