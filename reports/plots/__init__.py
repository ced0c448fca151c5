"""Plots: of one capture's signal, of the receiver's work on it, and of many rows."""
