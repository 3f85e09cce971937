"""What must hold of every packet, whatever goes wrong. Each check returns a breach, or None."""

import itertools
from collections.abc import Mapping, Sequence

from genroutd.core.addresses import chromosome
from genroutd.core.addresses.address import Address
from genroutd.sim.traffic import Journey, Visit
from genroutd.wire.packet import ASTRAY, FLAGS_AT, RECOVERING, WATERMARKED, decode_packet


def circling(journey: Journey) -> str | None:
    """Find a copy that came to a node twice under one set of flags.

    Under repair, nodes that disagree may hand a packet back, so there it must not *leave* a node
    twice with one route, unless that node has meanwhile got a nearer address.
    In recovery a packet may back up, but never crosses a link the same way with the same trail
    and the same address to go to.
    A packet that a node sends again, after its link turned suspect, is a new copy from there.
    """
    for visit in journey.visits:
        earlier = visit
        marked = bool(visit.header and visit.header[FLAGS_AT] & WATERMARKED)
        while earlier.previous and not earlier.new_copy:
            earlier = earlier.previous
            if visit.flags & RECOVERING:
                if earlier.flags & RECOVERING and _crossing(earlier) == _crossing(visit):
                    return _describe(journey, visit, "crossed a link twice with one trail")
            elif earlier.flags != visit.flags:
                break
            elif marked:
                if visit.node != journey.target and _left_twice(earlier, visit):
                    return _describe(journey, visit, "left a node twice with no progress")
            elif earlier.node == visit.node:
                return _describe(journey, visit, f"came to {visit.node!r} twice")
    return None


def _left_twice(first: Visit, second: Visit) -> bool:
    """Each visit shows how the packet left the node before it."""
    if not (first.previous and second.previous and first.previous.node == second.previous.node):
        return False
    before, after = decode_packet(first.header), decode_packet(second.header)
    moved = first.new_copy or first.previous.address != second.previous.address
    nearer = moved and after.watermark < before.watermark
    return not (len(after.route) < len(before.route) or nearer)


def broken_tree(addresses: Mapping[str, Address]) -> str | None:
    """In a converged part of a mesh, each chromosome is one tree that holds every node once."""
    for index, column in enumerate(zip(*(a.chromosomes for a in addresses.values()), strict=True)):
        ways = {tuple(chromosome.digits(packed)) for packed in column if packed is not None}
        if len(ways) < len(addresses) or any(way[:-1] not in ways for way in ways):
            return f"chromosome {index} is no tree of {', '.join(addresses)}"
    return None


def duplicate(journey: Journey, starts: Sequence[float] = ()) -> str | None:
    """Find a second delivery. A target forgets what it has seen at each of its `starts`."""
    for first, second in itertools.pairwise(journey.deliveries):
        if not any(first.time <= start <= second.time for start in starts):
            return _describe(journey, second, "arrived twice")
    return None


def misdelivery(journey: Journey) -> str | None:
    for visit in journey.deliveries:
        if visit.node != journey.target:
            return _describe(journey, visit, f"was handed to {visit.node!r}")
    return None


def loss(journey: Journey) -> str | None:
    if journey.delivered:
        return None
    fate = "was refused as unreachable" if journey.unreachable else "was lost"
    return _describe(journey, journey.visits[-1], fate)


def detour(journey: Journey) -> str | None:
    """Find a packet that had to leave its greedy way, as one for an outdated address does."""
    return _describe(journey, journey.way()[-1], "went astray") if journey.flags & ASTRAY else None


def _crossing(visit: Visit) -> tuple[str | None, str, int, int, bytes, bytes]:
    sender = visit.previous.node if visit.previous else None
    packet = decode_packet(visit.header)
    return sender, visit.node, packet.flags, packet.stamp, packet.route, packet.trail


def _describe(journey: Journey, visit: Visit, breach: str) -> str:
    way = " ".join(
        f"{'+' * v.new_copy}{v.node}" + (f"[{v.flags}]" if v.flags else "") for v in visit.way()
    )
    packet = f"the packet from {journey.source!r} to {journey.target!r} at {journey.sent_at:.6f} s"
    return f"{packet} {breach}; its way: {way}"
