"""A mesh routing daemon with no routing table.

The public Python API is what docs/api.md lists. Every other module is internal.
"""

__version__ = "0.3.0"
