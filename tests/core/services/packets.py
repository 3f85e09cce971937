"""IP packets of chosen flows, and the nodes that they reach."""

import struct
from ipaddress import ip_address

from genroutd.core.base.settings import Settings
from genroutd.sim.network import Observer
from tests.sim.networks import network_of

TCP, UDP = 6, 17
SYN, ACK = 2, 16


def packet(destination, port=1, protocol=UDP, flags=ACK):
    to = ip_address(destination)
    body = struct.pack("!HH8xBB6x", port, 80, 0x50, flags)
    if to.version == 6:
        source = ip_address("2001:db8:ffff::1").packed
        return struct.pack("!IHBB", 6 << 28, len(body), protocol, 64) + source + to.packed + body
    header = struct.pack("!BxH4xBB2x4B", 0x45, 20 + len(body), 64, protocol, 198, 51, 100, 1)
    return header + to.packed + body


def mesh_of(shape, nodes, seed=0, **settings):
    """`nodes` has the settings in which each node differs."""
    own = {name: Settings(**settings).updated(values) for name, values in nodes.items()}
    return network_of(shape, seed=seed, node_settings=own, **settings)


def change(network, name, **values):
    node = network.node(name)
    node.settings = node.settings.updated(values)
    with network.acting(name) as (router, now):
        router.reconfigure(node.settings, (), now)


def taken(network, name):
    return set(map(str, network.node(name).router.prefixes.routes.table.prefixes))


class _Arrivals(Observer):
    def __init__(self, wanted):
        self.wanted, self.nodes = wanted, []

    def delivered(self, node, packet):
        if packet == self.wanted:
            self.nodes.append(node.name)


def reaches(network, source, sent, copies=1, within=0.2):
    """Return the names of the nodes whose hosts are handed `sent`, once for each copy."""
    arrivals = _Arrivals(sent)
    network.observers.append(arrivals)
    with network.acting(source) as (router, now):
        for _ in range(copies):
            router.send_packet(sent, now)
    network.run_for(within)
    network.observers.remove(arrivals)
    return arrivals.nodes
