"""The sockets by which control datagrams reach neighbours."""
