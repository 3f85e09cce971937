"""Choosing among equal parents, and extending a parent's chromosome by one step."""

from genroutd.core.addresses import chromosome
from genroutd.core.neighbours.link import HUB_LINKS, Link

_TIE_MODULUS = 65521  # The largest 16-bit prime.


def tie_break(node_id: int, link: Link, index: int) -> tuple[int, int]:
    """Order equal parents: the better connected first, then differently in each chromosome.

    All hubs count alike, or every tree would take the largest, and none the others' links.
    """
    degree = min(link.degree, HUB_LINKS)
    return -degree, (link.neighbour.id ^ node_id) * (2 * index + 1) % _TIE_MODULUS


def child_of(ancestor: bytes, up_port: int, link: Link, cost: int) -> bytes:
    """Relative to the parent's own way up, a chain has one digit throughout: a run."""
    return chromosome.extend(ancestor, link.theirs.port ^ up_port, cost)
