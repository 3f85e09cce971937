"""What must hold of every packet, whatever goes wrong. Each check returns a breach, or None."""

import itertools
from collections.abc import Sequence

from genroutd.sim.traffic import Journey, Visit
from genroutd.wire.packet import RECOVERING, decode_packet


def circling(journey: Journey) -> str | None:
    """Find a copy that came to a node twice under one set of flags.

    In recovery a packet may back up, but never crosses a link the same way with the same trail
    and the same address to go to.
    A packet that a node sends again, after its link turned suspect, is a new copy from there.
    """
    for visit in journey.visits:
        earlier = visit
        while earlier.previous and not earlier.new_copy:
            earlier = earlier.previous
            if visit.flags & RECOVERING:
                if earlier.flags & RECOVERING and _crossing(earlier) == _crossing(visit):
                    return _describe(journey, visit, "crossed a link twice with one trail")
            elif earlier.flags != visit.flags:
                break
            elif earlier.node == visit.node:
                return _describe(journey, visit, f"came to {visit.node!r} twice")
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


def _crossing(visit: Visit) -> tuple[str | None, str, int, bytes, bytes]:
    sender = visit.previous.node if visit.previous else None
    packet = decode_packet(visit.header)
    return sender, visit.node, packet.epoch, packet.route, packet.trail


def _describe(journey: Journey, visit: Visit, breach: str) -> str:
    way = " ".join(
        f"{'+' * v.new_copy}{v.node}" + (f"[{v.flags}]" if v.flags else "") for v in visit.way()
    )
    packet = f"the packet from {journey.source!r} to {journey.target!r} at {journey.sent_at:.6f} s"
    return f"{packet} {breach}; its way: {way}"
