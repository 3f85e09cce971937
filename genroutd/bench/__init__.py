"""Measurements of real daemons in the testbed, beside babeld and Yggdrasil."""
