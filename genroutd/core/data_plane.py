"""All that a data path may know of the router, and ask of it.

A data path repeats the decisions in `flows` by itself, and accounts for that there. It hands every
other packet to `receive` or `send`, and must then carry out the router's outputs.
"""

from collections.abc import Callable, Mapping

from genroutd.core.base.node import Node
from genroutd.core.base.prefixes import Prefix
from genroutd.core.neighbours.link import Link
from genroutd.core.wiring import Wiring


class DataPlane:
    def __init__(self, node: Node, wiring: Wiring, own_ipv4: Callable[[], bytes]) -> None:
        self._node = node
        self._wiring = wiring
        self._own_ipv4 = own_ipv4
        self.flows = wiring.flows
        self.counters = node.counters
        self.own_id = node.id
        self.encrypts = node.member
        # These two are called for every batch, so they are not wrapped.
        self.find_link = wiring.links.find
        self.check_destination = wiring.admission.check

    @property
    def own_addresses(self) -> bytes:
        """This node's IPv6 address, followed by its IPv4 one if it has that."""
        return self._node.ip.packed + self._own_ipv4()

    @property
    def destinations(self) -> Mapping[Prefix, bool]:
        """The longest match says whether the host takes an address. A change makes a new table."""
        return self._wiring.admission.destinations

    def receive(
        self,
        interface: str,
        sender: str,
        datagram: bytes,
        now: float,
        outer_class: int = 0,
        waited: float = 0.0,
    ) -> None:
        """`outer_class` is the DSCP and ECN with which the datagram came. For a tally, `waited` is
        how long it lay in this host."""
        self._node.set_time(now)
        self._wiring.forwarder.receive(interface, sender, datagram, outer_class, waited)

    def receive_joined(self, link: Link, datagram: bytes, now: float, outer_class: int) -> None:
        """The same for a datagram that the data path has joined or unwrapped by itself."""
        self._node.set_time(now)
        self._wiring.forwarder.unwrap(link, datagram, outer_class)

    def send(self, packet: bytes, now: float) -> None:
        """Take an IP packet from the host."""
        self._node.set_time(now)
        self._wiring.endpoint.send(packet)

    def resend(self, datagrams: list[bytes], now: float) -> None:
        """The data path has learnt late that it sent these on a link that has failed."""
        self._node.set_time(now)
        self._wiring.forwarder.resend_datagrams(datagrams)

    def unseal(
        self, source: int, kind: int, run: memoryview, size: int, payload_at: int, now: float
    ) -> tuple[list[bytes], bool]:
        """Open datagrams `size` bytes apart. Return what the host may have of them, and whether
        the router now has work, as it does when a session opens or must."""
        sessions = self._wiring.sessions
        assert sessions
        self._node.set_time(now)
        opened = sessions.unseal_run(source, kind, run, size, payload_at)
        return opened, bool(self._node.outputs) or len(opened) * size < len(run)
