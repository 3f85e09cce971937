"""Private meshes in the simulator, and members that misbehave."""

import struct
from ipaddress import ip_address

import networkx as nx

from genroutd.core.base.settings import Settings
from genroutd.sim.build import DEFAULT_LINK, populate
from genroutd.sim.network import Network, Observer
from genroutd.topology import load


class Tap(Observer):
    """All that crosses the links, and all that reaches the hosts."""

    def __init__(self, network):
        self.control, self.data, self.got = [], [], []
        network.observers.append(self)
        transmit = network._transmit

        def copy(node, output, cause):
            is_data = type(output).__name__ == "SendData"
            (self.data if is_data else self.control).append((node.name, output))
            transmit(node, output, cause)

        network._transmit = copy

    def delivered(self, node, packet):
        self.got.append((node.name, packet))

    def at(self, name, payload):
        return sum(node == name and packet.endswith(payload) for node, packet in self.got)


def private(shape, own=None, *, seed=0, link=DEFAULT_LINK, converge=True, **settings):
    """`own` gives some nodes settings of their own."""
    graph = load(shape, seed=seed) if isinstance(shape, str) else nx.Graph(shape)
    network = Network(Settings(**settings), seed=seed, private=True)
    each = {name: network.settings.updated(values) for name, values in (own or {}).items()}
    populate(network, graph, link, each)
    if converge:
        network.converge()
    return network


def reissue(network, name, /, **changes):
    """Restart a node with a changed certificate for its key."""
    node = network.node(name)
    signed = network.members.authority.certify(node.membership.certificate._replace(**changes))
    node.membership = type(node.membership)(**vars(node.membership) | {"signed": signed})
    network.restart(name)


def udp(source, target, payload, protocol=17):
    source, target = (ip_address(str(end)).packed for end in (source, target))
    if len(source) == 4:
        head = struct.pack("!BxH4xBBxx", 0x45, 20 + len(payload), 64, protocol)
    else:
        head = struct.pack("!IHBB", 6 << 28, len(payload), protocol, 64)
    return head + source + target + payload


def send(network, name, packet, wait=1.0):
    with network.acting(name) as (router, now):
        router.send_packet(packet, now)
    network.run_for(wait)


def router(network, name):
    return network.node(name).router


def neighbours(network, name):
    return sorted(row["name"] for row in router(network, name).neighbours())


def refusals(network, name):
    return [row["reason"] for row in router(network, name).status()["refused"]]
