"""Peers: `service.py` tells the router whom to dial and where, and `host_name.py` resolves."""
