"""Links across other networks: where each peer is now, and how it proves that.

It owns the tunnels, each of which is an interface to `neighbours`, and may import that and below.
"""
