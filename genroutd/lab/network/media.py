"""What joins the nodes: a veth pair for each link, or one radio channel for all."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from pyroute2 import IPRoute

from genroutd.lab import linux
from genroutd.lab.network import filters, interfaces, namespaces
from genroutd.lab.network.filters import Impairment
from genroutd.lab.network.relay import Relay
from genroutd.lab.network.shaping import Port, Queue, has_netem, set_filter, tc
from genroutd.lab.record import RADIO_INTERFACE, Link, Node, Record

# The kernel holds a veth's carrier events back for up to a second if both ends have one index.
# So one end gets an index far above those that the kernel gives out.
_FIRST_INDEX = 100_000
_RADIO_PEER = 0xFFFF
_MAX_SEGMENTS = 65535
_QUIET_BRIDGES = {
    "ipv6/conf/default/disable_ipv6": 1,
    "bridge/bridge-nf-call-iptables": 0,
    "bridge/bridge-nf-call-ip6tables": 0,
}


def _sender(node: Node, peer_index: int) -> int:
    return peer_index << 16 | node.index


def _mac(sender: int) -> str:
    return "02:67:" + sender.to_bytes(4).hex(":")


@contextlib.contextmanager
def netlink_in(node: Node) -> Iterator[Any]:
    with linux.inside(node.namespace_path), IPRoute() as netlink:
        yield netlink


def _segments(lossy: bool) -> int:
    """A veth passes a 64 KB burst as one packet. Loss must meet the frames that a wire carries."""
    return 1 if lossy else _MAX_SEGMENTS


class Cables:
    """A veth pair for each link."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._relay = Relay()
        self._netlink = IPRoute()
        self._ports: dict[tuple[str, str], Port] = {}
        self._hidden: dict[tuple[str, str], Port] = {}  # The bridges' ports, by where they lead.
        if record.hidden_rates:
            namespaces.set_sysctls(_QUIET_BRIDGES)

    def add_node(self, node: Node) -> None:
        """A node has no interface until it has a link."""

    def apply(self, links: Sequence[Link]) -> None:
        ends: dict[str, list[tuple[str, Link]]] = defaultdict(list)
        for link in links:
            if (link.a, link.b) not in self._ports:
                self._lay(self._record.nodes[link.a], self._record.nodes[link.b])
            if self._record.hidden_rates:
                queue = Queue(link.rate_bps, link.queue_packets, 0, self._record.control_first)
                self._hidden[link.a, link.b].set_queue(queue)
                self._hidden[link.b, link.a].set_queue(queue)
            ends[link.a].append((link.b, link))
            ends[link.b].append((link.a, link))
        for name, its_ends in ends.items():
            with linux.inside(self._record.nodes[name].namespace_path):
                for peer, link in its_ends:
                    self._shape(self._ports[name, peer], peer, link)
        # The routers that the first links wake would hold the last links up.
        with linux.ahead_of_others():
            for name, its_ends in ends.items():
                with linux.inside(self._record.nodes[name].namespace_path):
                    interfaces.apply(self._setting(name, *end) for end in its_ends)
            for name, its_ends in ends.items():
                with linux.inside(self._record.nodes[name].namespace_path):
                    ports = (self._ports[name, peer] for peer, _ in its_ends)
                    interfaces.publish_carriers(port.interface for port in ports)

    def _setting(self, name: str, peer: str, link: Link) -> interfaces.Setting:
        segments = _segments(bool(link.delay_ms or link.loss_from(name)))
        return interfaces.Setting(self._ports[name, peer].interface, link.state != "down", segments)

    def _lay(self, a: Node, b: Node) -> None:
        record = self._record
        near = Port(record.interface(a.name, b.name), _sender(a, b.index), record.spare_discovery)
        far = Port(record.interface(b.name, a.name), _sender(b, a.index), record.spare_discovery)
        with open(a.namespace_path, "rb") as here, open(b.namespace_path, "rb") as there:
            ends = _veth_end(near, here.fileno()), _veth_end(far, there.fileno())
            index = _FIRST_INDEX + len(self._ports)
            if record.hidden_rates:
                self._hidden[b.name, a.name], self._hidden[a.name, b.name] = self._box(index, ends)
            else:
                self._netlink.link("add", kind="veth", index=index, peer=ends[1], **ends[0])
        self._ports[a.name, b.name], self._ports[b.name, a.name] = near, far

    def _box(self, first: int, ends: Sequence[dict[str, Any]]) -> list[Port]:
        """Join two interfaces by a bridge in the supervisor's namespace, and return its ports."""
        netlink, bridge, ports = self._netlink, _FIRST_INDEX + 10 * first, []
        netlink.link("add", kind="bridge", ifname=f"box{first}", index=bridge, br_mcast_snooping=0)
        netlink.link("set", index=bridge, state="up")
        for index, end in enumerate(ends, first):
            ports.append(Port(f"port{index}", 0))
            netlink.link("add", kind="veth", ifname=ports[-1].interface, index=index, peer=end)
            netlink.link("set", index=index, master=bridge, state="up")
        return ports

    def _shape(self, port: Port, peer: str, link: Link) -> None:
        """Loss is never left to netem, which meets a batch before it is cut, and loses it whole."""
        by_netem = link.delay_ms if link.delay_ms and has_netem() else 0
        received = Impairment(link.loss_from(peer), link.delay_ms - by_netem)
        rate_bps = 0 if self._record.hidden_rates else link.rate_bps
        port.set_queue(Queue(rate_bps, link.queue_packets, by_netem, self._record.control_first))
        port.impair({None: Impairment(loss=1) if link.state == "silent" else received}, self._relay)


class Radio:
    """A bridge in the supervisor's namespace. Each port passes on the senders in range of it."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._relay = Relay()
        self._netlink = IPRoute()
        self._ports: dict[str, Port] = {}
        self._lossy: set[str] = set()
        namespaces.set_sysctls(_QUIET_BRIDGES)
        self._netlink.link("add", kind="bridge", ifname="air", br_mcast_snooping=0)
        (self._bridge,) = self._netlink.link_lookup(ifname="air")
        self._netlink.link("set", index=self._bridge, state="up")

    def add_node(self, node: Node) -> None:
        port = Port(RADIO_INTERFACE, _sender(node, _RADIO_PEER), self._record.spare_discovery)
        self._ports[node.name] = port
        aerial, index = f"aerial{node.index}", _FIRST_INDEX + node.index
        with open(node.namespace_path, "rb") as there:
            peer = _veth_end(port, there.fileno())
            self._netlink.link("add", kind="veth", ifname=aerial, index=index, peer=peer)
        tc([f"qdisc add dev {aerial} clsact", set_filter(aerial, "egress", filters.in_range(()))])
        self._netlink.link("set", index=index, master=self._bridge, state="up")
        with netlink_in(node) as netlink:
            netlink.link("set", ifname=RADIO_INTERFACE, state="up")

    def apply(self, links: Sequence[Link]) -> None:
        heard: dict[str, dict[str, Link]] = {end: {} for link in links for end in (link.a, link.b)}
        for link in self._record.links.values():
            for name, peer in (link.a, link.b), (link.b, link.a):
                if name in heard and link.state == "up":
                    heard[name][peer] = link
        for name, peers in heard.items():
            self._shape(self._record.nodes[name], peers)
        tc(
            set_filter(
                f"aerial{self._record.nodes[name].index}",
                "egress",
                filters.in_range(self._ports[peer].sender for peer in peers),
            )
            for name, peers in heard.items()
        )

    def _shape(self, node: Node, peers: dict[str, Link]) -> None:
        port = self._ports[node.name]
        # A radio has one transmitter, so it sends at the rate of its slowest link.
        queues = [(link.rate_bps, link.queue_packets) for link in peers.values() if link.rate_bps]
        impairments: dict[int | None, Impairment] = {
            self._ports[peer].sender: Impairment(link.loss_from(peer), link.delay_ms)
            for peer, link in peers.items()
        }
        with linux.inside(node.namespace_path):
            rate_bps, packets = min(queues, default=(0, 0))
            port.set_queue(Queue(rate_bps, packets, 0, self._record.control_first))
            port.impair(impairments, self._relay)
        lossy = any(link.delay_ms or link.loss_from(node.name) for link in peers.values())
        if lossy != (node.name in self._lossy):
            self._lossy ^= {node.name}
            with netlink_in(node) as netlink:
                netlink.link("set", ifname=RADIO_INTERFACE, gso_max_segs=_segments(lossy))


def _veth_end(port: Port, namespace: int) -> dict[str, Any]:
    return {"ifname": port.interface, "address": _mac(port.sender), "net_ns_fd": namespace}
