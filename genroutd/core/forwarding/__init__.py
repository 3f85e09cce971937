"""Choosing a packet's next hop, and sending it there.

It owns the cached decisions, and may import `lookup` and the layers below.
"""
