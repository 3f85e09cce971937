"""The testbed: real routers in network namespaces. docs/api.md says what of it is public."""

from genroutd.lab.options import LabOptions, LinkChange, NodeOptions, Router
from genroutd.lab.testbed import Lab

__all__ = ["Lab", "LabOptions", "LinkChange", "NodeOptions", "Router"]
