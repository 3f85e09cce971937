"""The control socket's two ends, through which commands reach a running daemon.

It owns that socket, and imports nothing else of the daemon.
"""
