"""The router on a Linux host: sockets, netlink, state, config and the control socket. Internal."""
