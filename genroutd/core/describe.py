"""A router's parts as plain data, for `status` and `neighbours`."""

from math import inf
from typing import Any

from genroutd.core.addresses import chromosome
from genroutd.core.addresses.address import Address
from genroutd.core.addresses.scheme import Scheme
from genroutd.core.base.node import Node
from genroutd.core.convergence.views import View
from genroutd.core.neighbours.link import Link
from genroutd.wire import OUTER_HEADERS


def describe_address(view: View | None, scheme: Scheme) -> dict[str, Any] | None:
    if view is None:
        return None
    return {
        "digits": scheme.unpack_digits(view.own.digits),
        "chromosomes": [None if c is None else chromosome.digits(c) for c in view.own.chromosomes],
        "packed": packed_address(view.own),
    }


def packed_address(address: Address) -> dict[str, Any]:
    return {
        "digits": address.digits.hex(),
        "chromosomes": [None if c is None else c.hex() for c in address.chromosomes],
        "founders": address.founders.hex(),
    }


def describe_link(link: Link, node: Node) -> dict[str, Any]:
    gauge, rate = link.gauge, link.gauge.rate
    return {
        "ip": str(node.ip_of(link.neighbour.id)),
        "name": link.name,
        "member": bool(link.member),
        "interface": link.interface,
        "link_address": link.address,
        "cost": link.ours.cost,
        "reverse_cost": link.theirs.cost,
        "rtt_ms": round(link.meter.rtt * 1000, 3),
        "loss": round(link.meter.loss_out, 3),
        "reverse_loss": round(link.meter.inward.held, 3),
        "rate_bps": round(rate.bps) if rate.bps < inf else None,
        "rate_source": rate.source,
        "load_bps": round(gauge.load),
        "use": round(gauge.share_in_use, 3) if rate.bps < inf else None,
        "queue_ms": round(1000 * gauge.queue, 1),
        "full": gauge.full,
        "spare": link.spare,
        "state": link.state.name.lower(),
        "suspect": link.suspect,
        "damped": link.damped,
        "mtu": link.data.room and link.data.room + OUTER_HEADERS,
        "reverse_mtu": link.data.their_room and link.data.their_room + OUTER_HEADERS,
        "transit": link.theirs.transit,
        "age_s": round(node.now - link.opened_at, 3),
    }
