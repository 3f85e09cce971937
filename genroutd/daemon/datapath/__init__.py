"""Moves users' packets between the TUN device, the data port and the router.

It owns the data port and the kernel's tables, and may import `linux`.
"""
