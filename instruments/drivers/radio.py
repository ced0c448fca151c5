"""One connection to an ADALM-Pluto through pyadi-iio, with every setting read back."""

import errno
import re
import threading
import time
import traceback
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...dsp.arrays import IQ
from ..roles import InstrumentError
from ..safety.timeouts import signals_deferred, within
from .driver import LinkError
from .trace import exchange

MUTED_DB = -89.75
_FREED_S = 2.0  # a judgement: after this, a busy buffer is taken to be another program's
_NEARLY = 1.1  # a transfer whose wait is this near the usual time-out takes little of either
_ADVICE = (
    "Install libiio 0.23 to 0.26 (on Debian and Ubuntu: sudo apt install libiio0; elsewhere: "
    "conda install -c conda-forge libiio). The simulator and VISA instruments work without it."
)
# These come from the unit, and leave the connection in step.
_REFUSALS = {errno.EINVAL, errno.EIO, errno.EBUSY, errno.EOPNOTSUPP, errno.EACCES, errno.ENOENT}
_REFUSALS |= {errno.ENOSYS, errno.EPERM, errno.ERANGE, errno.ENOMEM}


class Attribute(NamedTuple):
    """An attribute of a channel, of the device (""), or among its debug attributes ("debug")."""

    channel: str
    name: str
    output: bool = False
    device: str = "ad9361-phy"

    def __str__(self) -> str:
        side = "out" if self.output else "in"
        place = self.channel if self.channel in ("", "debug") else f"{side} {self.channel}"
        return " ".join(part for part in (self.device, place, self.name) if part)


_TX_DATA, _RX_DATA = "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc"
RX_LO, TX_LO = (Attribute(f"altvoltage{n}", "frequency", True) for n in (0, 1))
RX_LO_OFF, TX_LO_OFF = (lo._replace(name="powerdown") for lo in (RX_LO, TX_LO))
RX_GAIN, TX_GAIN = (Attribute("voltage0", "hardwaregain", output) for output in (False, True))
RX_WIDTH, TX_WIDTH = (gain._replace(name="rf_bandwidth") for gain in (RX_GAIN, TX_GAIN))
RATE = Attribute("voltage0", "sampling_frequency")
GAIN_MODE = Attribute("voltage0", "gain_control_mode")
CALIBRATION = Attribute("", "calib_mode")
STATE = Attribute("", "ensm_mode")
_FIR = Attribute("out", "voltage_filter_fir_en")
_LOOPBACK = Attribute("debug", "loopback")
_SELF_TESTS = {
    _LOOPBACK: "0",
    Attribute("debug", "bist_prbs"): "0",
    Attribute("debug", "bist_tone"): "0 0 0 0",
}
_TONES = [Attribute(f"altvoltage{n}", "scale", True, _TX_DATA) for n in range(4)]
_FPGA_RATES = [RATE._replace(device=_RX_DATA), RATE._replace(device=_TX_DATA, output=True)]


def numbers_in(text: str | None) -> list[float]:
    """Return the numbers in an attribute's text.

    >>> numbers_in("-10.250000 dB"), numbers_in("[70000000 1 6e+09]"), numbers_in(None)
    ([-10.25], [70000000.0, 1.0, 6000000000.0], [])
    """
    return [float(word) for word in re.findall(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?", text or "")]


@contextmanager
def _unless_refused() -> Iterator[None]:
    """Pass over the unit's refusal, but not over a failed connection."""
    try:
        yield
    except LinkError:
        raise
    except InstrumentError:
        pass


def _libraries(address: str) -> tuple[Any, Any]:
    try:
        import iio

        _check_version(tuple(iio.version[:2]), address)
        import adi
    except (ImportError, OSError, AttributeError, TypeError) as error:
        raise InstrumentError(f"The Pluto's library did not load ({error}). {_ADVICE}") from error
    return iio, adi


def _check_version(version: tuple[int, ...], address: str) -> None:
    found = "libiio is at version {}.{}".format(*version)
    remedy = 'Install another: conda install -c conda-forge "libiio>=0.24,<1".'
    if not (0, 23) <= version < (1, 0):
        raise InstrumentError(f"{found}, and the Pluto needs 0.23 to 0.26. {remedy}")
    if version < (0, 24) and re.search(r"^ip:.+:\d+$", address):
        raise InstrumentError(
            f"{found}, and a port in the address needs 0.24. Write ip:HOST, since a Pluto listens "
            f"on libiio's usual port. Or: {remedy}"
        )


def _cancel(buffer: Any) -> None:
    """End a transfer, from any thread. The buffer then waits for no reply."""
    if buffer:
        buffer.cancel()


def _once_free(receive: Callable[[], Any]) -> Any:
    """The unit frees the buffer of a dropped connection only once it notices the drop."""
    deadline_s = time.monotonic() + _FREED_S
    while True:
        try:
            return receive()
        except OSError as error:
            if error.errno != errno.EBUSY or time.monotonic() > deadline_s:
                raise
        time.sleep(_FREED_S / 20)


def _release(sdr: Any) -> None:
    """Destroy the buffers while their context lives, or the process crashes later."""
    _cancel(sdr._txbuf)
    _cancel(sdr._rxbuf)
    sdr.tx_destroy_buffer()
    sdr.rx_destroy_buffer()


class Radio:
    """A connection that is made on first use, and never used again after a time-out."""

    def __init__(self, address: str, timeout_s: float) -> None:
        self.closed = False
        self.name = f"The Pluto at {address}"
        self._address, self._timeout_s = address, timeout_s
        self._sdr: Any = None
        self._finalizer: Callable[[], object] = lambda: None
        self._rate_hz: int | None = None
        self._last_set: tuple[Attribute, float] | None = None  # if nothing was written since

    def close(self) -> None:
        """Disconnect, which ends any waveform."""
        self.closed, self._sdr = True, None
        with signals_deferred():
            self._finalizer()

    def facts(self) -> dict[str, str]:
        """Return the context's attributes."""
        with self._talk("the connection") as sdr:
            return dict(sdr.ctx.attrs)

    def has(self, attribute: Attribute) -> bool:
        """Say whether this unit has an attribute."""
        with self._talk(attribute.name) as sdr:
            return _find(sdr, attribute) is not None

    def offered(self, attribute: Attribute) -> str | None:
        """Return an attribute's text, or None if this unit lacks it or will not give it."""
        if self.has(attribute):
            for _ in range(2):  # one refusal may be a passing fault
                with _unless_refused():
                    return self.read(attribute)
        return None

    def read(self, attribute: Attribute) -> str:
        """Return an attribute's text."""
        with self._exchange(f"reading {attribute}") as (sdr, log_reply):
            log_reply(text := str(self._needed(sdr, attribute).value).strip())
        return text

    def number(self, attribute: Attribute) -> float:
        """Return an attribute's value."""
        text = self.read(attribute)
        if not (found := numbers_in(text)):
            raise InstrumentError(f"{self.name} gave {text!r:.40} for {attribute.name}. Reboot it.")
        return found[0]

    def write(self, attribute: Attribute, value: object) -> None:
        """Write an attribute, with no read-back."""
        with self._command(f"{attribute} = {value}") as sdr:
            self._needed(sdr, attribute).value = str(value)

    def set(self, attribute: Attribute, value: float, *, tolerance: float = 0.0) -> float:
        """Write a number; return the read-back, which must agree."""
        self.write(attribute, value)
        actual = self.number(attribute)
        if abs(actual - value) > tolerance:
            raise self._mismatch(attribute, actual, value)
        self._last_set = attribute, value
        return actual

    def keep(self, attribute: Attribute, value: float) -> None:
        """Set a number, unless it was the last thing written and still reads back."""
        if self._last_set != (attribute, value) or self.number(attribute) != value:
            self.set(attribute, value)

    def choose(self, attribute: Attribute, word: str) -> None:
        """Write a word, unless it is there already, and read it back."""
        if self.read(attribute).split()[:1] != [word]:
            self.write(attribute, word)
            if (actual := self.read(attribute)).split()[:1] != [word]:
                raise self._mismatch(attribute, actual, word)

    def set_if_present(self, attribute: Attribute, value: int) -> None:
        """Set an attribute that some firmware lacks."""
        if self.has(attribute):
            self.set(attribute, value)

    def mute(self) -> None:
        """Silence the transmitter, trying each step even if the one before it failed."""
        steps: list[Callable[[], object]] = [
            self._attenuate,
            lambda: self.set_if_present(TX_LO_OFF, 1),
            # The tones go first, since without its buffer the DAC returns to them.
            *(partial(self.set_if_present, tone, 0) for tone in _TONES),
            self.stop,
            *(partial(self._end_self_test, *test) for test in _SELF_TESTS.items()),
        ]
        failures = []
        for step in steps:
            try:
                step()
            except InstrumentError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def _attenuate(self) -> None:
        """Asleep, the chip refuses a gain. In `alert` it takes one, and still sends nothing."""
        try:
            self.set(TX_GAIN, MUTED_DB)
        except InstrumentError:
            if self.closed or not (self.offered(STATE) or "").startswith("sleep"):
                raise
            self.choose(STATE, "alert")
            self.set(TX_GAIN, MUTED_DB)

    def hold_calibration(self) -> None:
        """Stop the tone that tuning would send out at full drive, whatever the gain."""
        try:
            self.choose(CALIBRATION, "manual_tx_quad")
        except LinkError:
            raise
        except InstrumentError as error:
            raise InstrumentError(
                f"{self.name} would not hold off its calibration bursts, so it was not tuned. "
                f"Update its firmware. ({error})"
            ) from error

    def set_rate(self, rate_hz: int) -> None:
        """Set the clock that both directions share, with its FIR, and no divider in the FPGA."""
        if self._rate_hz != rate_hz or abs(self.number(RATE) - rate_hz) > 5:
            self._rate_hz = None
            with self._command(f"sample_rate = {rate_hz}, with its FIR") as sdr:
                sdr.sample_rate = rate_hz
            if abs((actual := self.number(RATE)) - rate_hz) > 5:
                raise self._mismatch(RATE, actual, rate_hz)
            if self.number(_FIR) != 1:
                raise self._mismatch(_FIR, 0, 1)
            for attribute in _FPGA_RATES:
                if any(now < rate_hz / 2 for now in numbers_in(self.offered(attribute))):
                    choices = self.offered(attribute._replace(name=f"{RATE.name}_available"))
                    self.set(attribute, int(max(numbers_in(choices) or [actual])), tolerance=5)
            self._rate_hz = rate_hz

    def play(self, counts: IQ) -> None:
        """Loop whole numbers of the DAC's 16-bit scale."""
        self.stop()
        wait_s = self._timeout_s * (1 + counts.size / 2.5e5)  # it is muted, so patience is safe
        doing = f"sending the waveform [{counts.size} samples]"
        with self._command(doing) as sdr, self._waiting(sdr, wait_s, lambda: _cancel(sdr._txbuf)):
            sdr.tx_cyclic_buffer = True
            sdr.tx(counts)

    def stop(self) -> None:
        """End the waveform. That alone does not mute."""
        with self._command("ending the waveform") as sdr:
            sdr.tx_destroy_buffer()

    def receive(self, count: int, rate_hz: float) -> IQ:
        """Return one block of ADC counts from a new buffer, so that none of it is stale."""
        # The unit gets half of the time-out, and must fill the block within it.
        wait_s = self._timeout_s * (1 + count / 2e6) + 3 * count / rate_hz
        with self._exchange(f"a capture of {count} samples") as (sdr, log_reply):
            with self._waiting(sdr, wait_s, lambda: _cancel(getattr(sdr, "_rxbuf", None))):
                sdr.rx_buffer_size = count
                counts: IQ = np.asarray(_once_free(sdr.rx))
                sdr.rx_destroy_buffer()
            log_reply(f"[{counts.size} samples: {' '.join(f'{z:g}' for z in counts[:4])}...]")
        if counts.shape != (count,):
            raise LinkError(f"{self.name} gave {counts.size} samples of {count}. Check its cable.")
        return counts

    @contextmanager
    def _waiting(self, sdr: Any, wait_s: float, cancel: Callable[[], None]) -> Iterator[None]:
        """Bound a whole transfer: libiio's own time-out starts afresh with every byte."""
        if longer := wait_s > _NEARLY * self._timeout_s:
            sdr.ctx.set_timeout(round(wait_s * 1e3))
        deadline = threading.Timer(wait_s, cancel)
        deadline.daemon, ends_s = True, time.monotonic() + wait_s
        deadline.start()
        try:
            yield  # after a failure the connection is dropped, and its time-out with it
        except OSError as error:
            if time.monotonic() < ends_s:
                raise
            traceback.clear_frames(error.__traceback__)
            raise TimeoutError(f"it was not complete in {wait_s:.3g} s") from error
        finally:
            deadline.cancel()
            deadline.join()
        if longer:
            sdr.ctx.set_timeout(round(self._timeout_s * 1e3))

    def _end_self_test(self, test: Attribute, off: str) -> None:
        """The chip can send a tone, a PRBS or what it receives in place of the data."""
        if any(numbers_in(self.offered(test))[:1]):
            self.write(test, off)
            if test == _LOOPBACK and (actual := self.number(test)):
                raise self._mismatch(test, actual, off)
        elif self.has(test):  # it reads as off, or cannot be read
            with _unless_refused():
                self.write(test, off)

    def _needed(self, sdr: Any, attribute: Attribute) -> Any:
        if (found := _find(sdr, attribute)) is None:
            raise InstrumentError(
                f"{self.name} has no attribute {attribute.name}. Check that it runs a Pluto's "
                "firmware."
            )
        return found

    def _mismatch(self, attribute: Attribute, actual: object, wanted: object) -> InstrumentError:
        return InstrumentError(
            f"{self.name} reads back {actual} after {attribute} was set to {wanted}. Close "
            "any other program that uses it, or reboot it with the amplifier off."
        )

    def _connect(self) -> None:
        iio, adi = _libraries(self._address)

        def connect() -> Any:
            # Given a context, pyadi-iio cannot fall back on a scan or on its default host.
            context = iio.Context(self._address)
            context.set_timeout(round(self._timeout_s * 1e3))
            if not all(map(context.find_device, (RATE.device, _TX_DATA, _RX_DATA))):
                raise InstrumentError(f"{self._address} is not a Pluto. Check the address.")
            return adi.Pluto(uri_ctx=context)

        with exchange(self._address, "the connection") as log_reply:
            self._sdr = within(connect, self._timeout_s)
            log_reply("done")
        self._finalizer = weakref.finalize(self, _release, self._sdr)

    @contextmanager
    def _exchange(self, doing: str) -> Iterator[tuple[Any, Callable[[str], None]]]:
        """Yield the radio, and a function that logs its reply."""
        with self._talk(doing) as sdr, exchange(self._address, doing) as log_reply:
            yield sdr, log_reply

    @contextmanager
    def _command(self, doing: str) -> Iterator[Any]:
        """Yield the radio, for an exchange whose reply is only an acknowledgement."""
        self._last_set = None
        with self._exchange(doing) as (sdr, log_reply):
            yield sdr
            log_reply("done")

    @contextmanager
    def _talk(self, doing: str) -> Iterator[Any]:
        try:
            if self._sdr is None and not self.closed:
                self._connect()
            if self.closed:
                raise BrokenPipeError(errno.EPIPE, "the connection was closed")
            with signals_deferred():
                yield self._sdr
        except InstrumentError:
            raise
        except BaseException as error:
            # The library's frames hold its buffers, which must not wait for the collector.
            with suppress(RuntimeError):
                traceback.clear_frames(error.__traceback__)
            # On USB, ENODEV means that the unit was unplugged.
            refusals = _REFUSALS | ({errno.ENODEV} if self._address.startswith("ip:") else set())
            if isinstance(error, OSError) and error.errno in refusals and self._sdr is not None:
                remedy = "Check the range, and that no other program is using it."
                if error.errno == errno.ENOMEM:
                    remedy = "Use fewer symbols and more repeats."
                raise InstrumentError(
                    f"{self.name} refused {doing}: it answered -{error.errno} "
                    f"({error.strerror}). {remedy}"
                ) from error
            self.close()
            if not isinstance(error, Exception):
                raise
            cause = getattr(error, "strerror", None) or str(error) or "no answer in time"
            raise LinkError(
                f"{self.name} failed at {doing}: {cause}. Check its power, cable and address, and "
                "raise timeout_s if it is only slow."
            ) from error


def _find(sdr: Any, attribute: Attribute) -> Any:
    device = sdr.ctx.find_device(attribute.device)
    if attribute.channel in ("", "debug"):
        return (device.debug_attrs if attribute.channel else device.attrs).get(attribute.name)
    channel = device.find_channel(attribute.channel, attribute.output)
    return channel.attrs.get(attribute.name) if channel else None
