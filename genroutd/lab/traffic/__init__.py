"""Pings between a testbed's nodes."""
