"""The kernel path: a tc eBPF program that repeats the router's decisions."""
