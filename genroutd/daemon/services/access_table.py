"""The rules of nftables that admit groups to ports.

Every packet that a member sends toward a service is judged, so a change of rule or group reaches
connections that are open. The kernel's connection tracking says which packets are answers.

Tracking may begin in the middle of a TCP connection, and then takes the end that speaks next for
the one that began it. The port tells better, and where the two differ the connection is labelled.
"""

import socket
from collections.abc import Iterable, Iterator, Mapping, Sequence

from genroutd.core.base.access_rules import ALL_PORTS, AccessRule
from genroutd.daemon.linux import nftables as nft
from genroutd.daemon.linux.instance import Instance
from genroutd.daemon.services.host.survey import spans

REFUSED = "refused"
SIZES = 4, 16
_ARRIVING = nft.Hook(nft.PREROUTING, -150)  # After tracking, and before address translation.
_LEAVING = nft.Hook(nft.POSTROUTING, 0)
_RELATED, _NEW = nft.index(4), nft.index(8)
_ORIGINAL, _REPLY = b"\0", b"\1"
_SYN, _ACK = 2, 16
_REVERSED = bytes(14) + b"\x20\0"  # Label 117, on most processors.
_NUMBERS = {"tcp": socket.IPPROTO_TCP, "udp": socket.IPPROTO_UDP, "sctp": socket.IPPROTO_SCTP}
_ICMP = {4: socket.IPPROTO_ICMP, 16: socket.IPPROTO_ICMPV6}


def table_name(instance: Instance) -> str:
    return f"{instance.firewall_table}_allow"


def set_names(rules: Sequence[AccessRule], size: int) -> dict[str, str]:
    """A set is named by a number, so that no user's text is in the ruleset."""
    who = dict.fromkeys(rule.who for rule in rules)
    return {one: f"who{number}_v{4 if size == 4 else 6}" for number, one in enumerate(who)}


def build(
    instance: Instance,
    rules: Sequence[AccessRule],
    sources: Mapping[bytes, frozenset[str]],
    served: Iterable[tuple[int, int]],
) -> nft.Table:
    """`served` are the spans of ports at which a TCP connection's end is taken for its server."""
    table, device = nft.Table(table_name(instance)), nft.name(instance.device)
    table.add_counter(REFUSED)
    table.add_addresses("served", 2, served)
    for size in SIZES:
        for who, name in set_names(rules, size).items():
            its = (address for address, names in sources.items() if who in names)
            table.add_hosts(name, size, (address for address in its if len(address) == size))
    table.add_chain("begun", _begun(rules))
    table.add_chain("arriving", _arriving(device), _ARRIVING)
    from_server = _picked_up() + nft.SOURCE_PORT + nft.within("served")
    leaving = nft.OUT_NAME + nft.equals(device) + from_server + nft.set_label(_REVERSED)
    table.add_chain("leaving", [leaving], _LEAVING)
    return table


def _protocol(number: int) -> bytes:
    return nft.PROTOCOL + nft.equals(bytes([number]))


def _in_state(state: bytes) -> bytes:
    return nft.STATE + nft.masked(state) + nft.equals(state)


def _tcp_flags(mask: int, value: int) -> bytes:
    flags = nft.TCP_FLAGS + nft.masked(bytes([mask])) + nft.equals(bytes([value]))
    return _protocol(socket.IPPROTO_TCP) + flags


def _picked_up() -> bytes:
    return _in_state(_NEW) + _tcp_flags(_SYN, 0)


def _arriving(device: bytes) -> Iterator[bytes]:
    yield nft.IN_NAME + nft.differs(device) + nft.ACCEPT
    yield _in_state(_RELATED) + nft.ACCEPT
    yield _tcp_flags(_SYN | _ACK, _SYN) + nft.jump("begun")
    to_client = nft.DESTINATION_PORT + nft.within("served", negated=True)
    yield _picked_up() + to_client + nft.set_label(_REVERSED) + nft.ACCEPT
    label = nft.LABELS + nft.masked(_REVERSED)
    yield nft.DIRECTION + nft.equals(_REPLY) + label + nft.differs(_REVERSED) + nft.ACCEPT
    yield nft.DIRECTION + nft.equals(_ORIGINAL) + label + nft.equals(_REVERSED) + nft.ACCEPT
    yield nft.jump("begun")


def _begun(rules: Sequence[AccessRule]) -> Iterator[bytes]:
    for size in SIZES:
        names = set_names(rules, size)
        for rule in rules:
            test = nft.version(size) + nft.source(size) + nft.within(names[rule.who])
            if rule.protocol != "any":
                test += _protocol(_NUMBERS.get(rule.protocol, _ICMP[size]))
            if rule.ports != ALL_PORTS:
                test += nft.DESTINATION_PORT + nft.between(*(p.to_bytes(2) for p in rule.ports))
            if rule.destination is None:
                yield test + nft.ACCEPT
            for start, end in spans(filter(None, [rule.destination]), size):
                within = nft.between(start.to_bytes(size), (end - 1).to_bytes(size))
                yield test + nft.destination(size) + within + nft.ACCEPT
    yield nft.count(REFUSED) + nft.DROP
