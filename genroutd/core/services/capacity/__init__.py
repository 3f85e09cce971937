"""Spreading traffic over the room that the mesh has.

A full link sends a *jam* back to the source of one of its flows. The source sends a *scout* to find
a path with room, and moves some of its lanes there. No address changes for any of this.
"""
