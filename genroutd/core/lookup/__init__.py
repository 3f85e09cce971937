"""Finding the address of whoever holds a pattern.

It owns the summaries and the address cache, and may import `convergence` and the layers below.
"""
