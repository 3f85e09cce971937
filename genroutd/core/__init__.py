"""The protocol: no I/O, no clock and no global randomness. Internal."""
