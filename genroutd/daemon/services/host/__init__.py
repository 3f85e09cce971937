"""The host's routes and ours: what is announced, installed and guarded, and keeping it so.

`service.py` surveys the kernel's routes after each change, and hands them to the others.
"""
