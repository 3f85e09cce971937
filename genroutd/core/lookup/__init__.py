"""Finding the address of whoever holds a pattern.

It owns the summaries, searches and the address cache, and may import `convergence` and below.
"""
