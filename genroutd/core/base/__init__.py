"""What every part of a router shares: identity, settings, timers, counters and outputs.

It owns the `Node`, and imports nothing of the core.
"""
