"""The kernel and the service manager: netlink, interfaces, the TUN device and systemd.

It owns `gen0` and the netlink sockets, and imports nothing else of the daemon.
"""
