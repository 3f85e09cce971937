"""Convergence by epochs: the whole mesh makes new addresses together, and then seals them.

It owns the running epoch, and may import what `convergence` may.
"""
