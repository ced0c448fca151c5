"""Any signal that would end the process turns RF off first, unless the program handles it."""

import faulthandler
import signal
import sys

import pytest
from racks import process, rig_file, tables, tones

from ampbench.bench.cli import main
from ampbench.instruments import load_rig
from ampbench.instruments.drivers.analyzers import RsAnalyzer
from ampbench.instruments.emulators import Rack

ENDING = [signal.SIGUSR2, signal.SIGALRM, signal.SIGVTALRM, signal.SIGPROF, signal.SIGXCPU]
ENDING += [signal.SIGTERM, signal.SIGPOLL, signal.SIGPWR, signal.SIGRTMIN + 3]


def raise_if_handled(number):
    assert callable(signal.getsignal(number)), "it would end the tests"
    signal.raise_signal(number)


@pytest.mark.parametrize("number", ENDING)
def test_each_leaves_a_scripts_block_with_rf_and_rails_off(number):
    with Rack("keysight", powered=False) as rack:
        with pytest.raises(SystemExit) as caught, load_rig(tables(rack, switched=True)) as rig:
            rig.play(tones(3), input_dbm=-30)
            raise_if_handled(number)
        assert caught.value.code == 128 + number and not rack.rf_on and not rack.supply_on(1)
    assert signal.getsignal(number) == signal.SIG_DFL


@pytest.mark.parametrize(
    ("number", "name"), [(signal.SIGUSR1, "SIGUSR1"), (signal.SIGRTMIN + 3, "signal")]
)
def test_a_command_says_which_one_stopped_it(number, name, tmp_path, monkeypatch, capsys):
    (tmp_path / "plan.toml").write_text('sequence = "two-tone"\n[sweep]\ninput_dbm = -20\n')
    monkeypatch.setattr("ampbench.bench.runs.runner.Run.report", lambda _: None)
    with Rack("rs") as rack:

        def signalled_while_on(analyzer, *args, **keys):
            if rack.rf_on:
                raise_if_handled(number)
            return capture(analyzer, *args, **keys)

        capture = RsAnalyzer.capture
        monkeypatch.setattr(RsAnalyzer, "capture", signalled_while_on)
        args = ["--rig", rig_file(tmp_path, rack), "--out", str(tmp_path / "run")]
        assert main(["run", str(tmp_path / "plan.toml"), *args]) == 128 + number
        assert not rack.rf_on and f"Stopped by {name}" in capsys.readouterr().err


def test_a_repeat_does_not_cut_short_the_way_out():
    with Rack("keysight") as rack, pytest.raises(SystemExit) as caught, load_rig(rack.rig()):
        try:
            raise_if_handled(signal.SIGALRM)
        finally:
            raise_if_handled(signal.SIGUSR1)
    assert caught.value.code == 128 + signal.SIGALRM


def test_a_processor_time_limit_turns_rf_off(tmp_path):
    script = (
        "import resource, sys, numpy\n"
        "from ampbench.dsp.waveform import Waveform\n"
        "from ampbench.instruments import load_rig\n"
        "with load_rig(sys.argv[1]) as rig:\n"
        "    rig.play(Waveform(numpy.ones(64, complex), 1e6), input_dbm=-20)\n"
        "    resource.setrlimit(resource.RLIMIT_CPU, (1, 120))\n"
        "    while True: pass\n"
    )
    with (
        Rack("keysight") as rack,
        process(sys.executable, "-c", script, rig_file(tmp_path, rack)) as child,
    ):
        # The limit repeats its signal, so a later one may end the process once the rig is closed.
        assert child.wait(120) in (128 + signal.SIGXCPU, -signal.SIGXCPU)
        assert rack.highest_dbm > -21 and not rack.rf_on


def test_a_programs_own_handlers_and_crashes_are_left_alone(tmp_path):
    heard = []
    signal.signal(signal.SIGUSR1, lambda number, _: heard.append(number))
    with (tmp_path / "stacks").open("w") as stacks, Rack("keysight") as rack:
        faulthandler.register(signal.SIGUSR2, stacks)  # a handler in C, which Python cannot see
        crashes = [signal.getsignal(number) for number in (signal.SIGSEGV, signal.SIGABRT)]
        try:
            with load_rig(rack.rig()) as rig:
                rig.play(tones(3), input_dbm=-30)
                signal.raise_signal(signal.SIGUSR1)
                signal.raise_signal(signal.SIGUSR2)
                assert rack.rf_on and heard == [signal.SIGUSR1]
                assert crashes == [signal.getsignal(n) for n in (signal.SIGSEGV, signal.SIGABRT)]
                signal.signal(signal.SIGALRM, print)
            assert signal.getsignal(signal.SIGALRM) is print
        finally:
            faulthandler.unregister(signal.SIGUSR2)
            for number in signal.SIGUSR1, signal.SIGALRM:
                signal.signal(number, signal.SIG_DFL)
    assert "test_signals" in (tmp_path / "stacks").read_text()
