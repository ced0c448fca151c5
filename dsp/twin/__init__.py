"""Models of a measured amplifier."""
