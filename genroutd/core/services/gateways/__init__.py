"""Announced prefixes and anycast addresses, and sending to the nearest node that holds one.

It owns the list of prefixes and each flow's choice of holder.
"""
