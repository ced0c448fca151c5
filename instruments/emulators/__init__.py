"""Servers on 127.0.0.1 that speak iiod and SCPI, with a simulated amplifier behind them."""

from .rack import Rack

__all__ = ["Rack"]
