"""The rules that keep plain IP on the mesh's links from passing for the mesh's own.

They judge only packets that arrive on an exposed interface, and only those that are for a mesh
address, bear the source of a member or of a network that this host announces, or enter gen0. They
track no connections, so they cost other packets a few look-ups.
"""

import socket
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from genroutd.core.base.prefixes import Prefix
from genroutd.daemon.linux import nftables as nft
from genroutd.daemon.linux.instance import MARK, Instance
from genroutd.daemon.linux.routes import LOCAL
from genroutd.daemon.services.host.survey import spans

SIZES = 4, 16
# A packet is judged as it was on the wire, and again as it enters the mesh. So the host's own
# address translation is neither hindered nor a way round.
_BEFORE_NAT = nft.Hook(nft.PREROUTING, -310)
_AFTER_NAT = nft.Hook(nft.POSTROUTING, 110)
# With no network announced, no source is judged, and this hook spares the host's own packets.
_FORWARDED = nft.Hook(nft.FORWARD, 0)
_ICMP_ERRORS = {socket.IPPROTO_ICMP: (3, 11, 12), socket.IPPROTO_ICMPV6: (1, 2, 3, 4)}


class Policy(NamedTuple):
    instance: Instance
    device_index: int
    exposed: frozenset[str]  # The mesh's interfaces, and those that lead to its peers.
    addresses: frozenset[Prefix]  # This node's own in the mesh.
    members: frozenset[Prefix]  # The sources that others have in the mesh.
    announced: frozenset[Prefix]  # All but default routes.
    behind: Mapping[str, frozenset[Prefix]]  # What is announced, by its exposed interface.
    shared: Mapping[str, frozenset[Prefix]]  # Likewise, the networks that have another gateway.
    peer_port: int  # Or 0, with no peers.


def build(policy: Policy) -> nft.Table:
    table = nft.Table(policy.instance.firewall_table)
    lans = {
        interface: networks
        for interface, prefixes in sorted(policy.behind.items())
        if (networks := {prefix for prefix in prefixes if not prefix.is_default})
    }
    table.add_names("exposed", policy.exposed)
    table.add_names("lans", lans)
    for size in SIZES:
        table.add_names(_set("uplinks", size), _uplinks(policy, size))
        for label in "addresses", "members", "announced":
            table.add_addresses(_set(label, size), size, spans(getattr(policy, label), size))
        for number, networks in enumerate(lans.values()):
            table.add_addresses(_set(f"lan{number}", size), size, spans(networks, size))
        for number, shared in enumerate(policy.shared.values()):
            table.add_addresses(_set(f"shared{number}", size), size, spans(shared, size))
    device = nft.name(policy.instance.device)
    table.add_chain("member_source", _member_source(device, list(policy.shared)))
    table.add_chain("announced_source", _announced_source(list(lans)))
    table.add_chain("into_mesh", _into_mesh())
    table.add_chain("arriving", _arriving(policy.device_index, policy.peer_port), _BEFORE_NAT)
    table.add_chain("leaving", _leaving(device), _AFTER_NAT if policy.announced else _FORWARDED)
    return table


def _uplinks(policy: Policy, size: int) -> Iterator[str]:
    for interface, prefixes in policy.behind.items():
        if any(prefix.is_default and len(prefix.address) == size for prefix in prefixes):
            yield interface


def _set(label: str, size: int) -> str:
    return f"{label}_v{4 if size == 4 else 6}"


def _from(label: str, size: int) -> bytes:
    return nft.version(size) + nft.source(size) + nft.within(_set(label, size))


def _to(label: str, size: int, *, negated: bool = False) -> bytes:
    test = nft.within(_set(label, size), negated=negated)
    return nft.version(size) + nft.destination(size) + test


def _on(interface: str) -> bytes:
    return nft.IN_NAME + nft.equals(nft.name(interface))


def _arriving(device_index: int, peer_port: int) -> Iterator[bytes]:
    yield nft.IN_INDEX + nft.equals(nft.index(device_index)) + nft.ACCEPT  # Quicker than a name.
    yield nft.IN_NAME + nft.within("exposed", negated=True) + nft.ACCEPT
    if peer_port:
        for_us = nft.DESTINATION_TYPE + nft.equals(nft.index(LOCAL))
        # With the mark, the reverse path filter looks where our own datagrams to a peer go.
        unmarked = nft.version(4) + nft.MARK + nft.equals(nft.index(0))
        yield unmarked + for_us + nft.set_mark(MARK)
        # A peer proves who it is, and may dial from within a prefix of the mesh.
        to_port = nft.DESTINATION_PORT + nft.equals(peer_port.to_bytes(2))
        for protocol in socket.IPPROTO_UDP, socket.IPPROTO_TCP:
            yield nft.PROTOCOL + nft.equals(bytes([protocol])) + to_port + for_us + nft.ACCEPT
    for size in SIZES:
        yield _from("members", size) + nft.jump("member_source")
        yield _from("announced", size) + nft.jump("announced_source")
        yield _to("addresses", size) + nft.jump("into_mesh")


def _leaving(device: bytes) -> Iterator[bytes]:
    yield nft.IN_INDEX + nft.equals(nft.index(0)) + nft.ACCEPT  # The host's own packets.
    yield nft.OUT_NAME + nft.differs(device) + nft.ACCEPT
    yield nft.IN_NAME + nft.within("exposed", negated=True) + nft.ACCEPT
    for size in SIZES:  # An exit's uplink brings answers from any address.
        yield nft.version(size) + nft.IN_NAME + nft.within(_set("uplinks", size)) + nft.ACCEPT
    yield nft.jump("into_mesh")


def _member_source(device: bytes, shared: list[str]) -> Iterator[bytes]:
    """Another gateway puts members' packets on a network that we share, and some are for us.
    Apart from those, a source is false if the host's route to it is the mesh's, or a guard."""
    stays_outside = nft.NAME_TOWARDS_DESTINATION + nft.differs(device)
    for number, interface in enumerate(shared):
        for size in SIZES:
            for_lan = _to(f"shared{number}", size)
            not_for_node = _to("addresses", size, negated=True)
            yield _on(interface) + for_lan + not_for_node + stays_outside + nft.RETURN
    yield nft.NAME_TOWARDS_SOURCE + nft.equals(device) + nft.DROP
    yield nft.INDEX_TOWARDS_SOURCE + nft.equals(nft.index(0)) + nft.DROP


def _announced_source(lans: list[str]) -> Iterator[bytes]:
    """The mesh believes this node for these sources, so they must come from where they live."""
    for number, interface in enumerate(lans):
        for size in SIZES:
            yield _on(interface) + _from(f"lan{number}", size) + nft.RETURN
    yield nft.INDEX_IF_WAY_BACK + nft.equals(nft.index(0)) + nft.DROP


def _into_mesh() -> Iterator[bytes]:
    """A router behind this gateway may report an error from an address that is not announced."""
    for size in SIZES:
        yield _from("announced", size) + nft.ACCEPT
    for protocol, types in _ICMP_ERRORS.items():
        icmp = nft.IN_NAME + nft.within("lans") + nft.PROTOCOL + nft.equals(bytes([protocol]))
        for kind in types:
            yield icmp + nft.ICMP_TYPE + nft.equals(bytes([kind])) + nft.ACCEPT
    yield nft.DROP
