"""Maps: read, write and generate them, and script how they change."""

from genroutd.topology.attributes import quality_as_loss
from genroutd.topology.builder import Map, normalise
from genroutd.topology.loading import load

__all__ = ["Map", "load", "normalise", "quality_as_loss"]
