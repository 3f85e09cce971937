"""Where packets begin and end: IP in and out, sending by identity, notices and traces.

It owns the packets that wait for an address or keys, and may import `forwarding` and below.
"""
