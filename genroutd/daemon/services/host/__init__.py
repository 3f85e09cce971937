"""The host's routes and ours: what is announced, what is installed, and keeping gen0 as it is.

`service.py` reads the kernel's routes after each change, and hands them to the others.
"""
