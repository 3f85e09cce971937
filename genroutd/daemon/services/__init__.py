"""The parts of the daemon that have their own commands, tasks or status.

Each owns its own state, and may import anything of the daemon but `main`.
"""
