"""Convergence by local repair: each chromosome mends where it broke, and nobody waits.

It owns the living trees, and may import what `convergence` may.
"""
