"""A node's name and IPv4 address: found by pattern, as its identity is, with no list anywhere.

It owns this node's claims to them, and what has lately been found of others.
"""
