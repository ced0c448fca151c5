"""Send symbols through the independent transmitter, and receive them."""

import numpy as np
from transmitter import transmit
from trials import constellation_of

from ampbench.dsp.receive import receive


class Sent:
    """Random symbols of a named constellation, and their capture at a symbol rate of 1 Hz."""

    def __init__(self, name, count, seed=0, *, sps=4, rolloff=0.35, **channel):
        self.rng = np.random.default_rng(seed)
        self.constellation = constellation_of(name)
        self.labels = self.rng.integers(self.constellation.order, size=count)
        self.symbols = self.constellation.points[self.labels]
        self.channel = {"sps": sps, "rolloff": rolloff, **channel}
        self.samples = self.transmit(self.symbols)

    def transmit(self, symbols, **changes):
        return transmit(self.rng, symbols, **self.channel | changes)

    def receive(self, samples=None, **options):
        """Receive with rate, roll-off and constellation given; keep the symbols in `received`."""
        given = {"symbol_rate_hz": 1, "rolloff": self.channel["rolloff"]}
        given |= {"constellation": self.constellation} | options
        pieces = [np.zeros(0)]
        given.setdefault("on_symbols", pieces.append)
        samples = self.samples if samples is None else samples
        got = receive(samples, self.channel["sps"], **given)
        self.received = np.concatenate(pieces)
        return got

    def figures(self, samples=None, **options):
        got = self.receive(samples, **options)
        assert got.locked, got.failure
        return got.figures
