"""The testbed: real routers in network namespaces. docs/testbed.md describes it."""

from genroutd.lab.options import LabOptions, LinkChange, NodeOptions, Router
from genroutd.lab.testbed import Lab

__all__ = ["Lab", "LabOptions", "LinkChange", "NodeOptions", "Router"]
