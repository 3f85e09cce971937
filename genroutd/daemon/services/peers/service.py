"""Peers: links over UDP, or else TLS, to nodes that multicast does not reach."""

import asyncio
import contextlib
import ipaddress
import socket
from functools import partial
from typing import Any

from genroutd.core.base.outputs import SendToStranger, TunnelsChanged
from genroutd.core.peers.tunnel import BY_TLS, PEER, Tunnel
from genroutd.daemon.config.peer_address import objection_to, parse_peer
from genroutd.daemon.datapath.port import is_ethernet
from genroutd.daemon.linux.instance import MARK, device_indexes
from genroutd.daemon.linux.interfaces import discard_events
from genroutd.daemon.linux.netlink import LOCAL_TABLE, ROUTE_EVENTS, open_netlink
from genroutd.daemon.linux.routes import LOCAL, LOOPBACK_INDEX, read_routes
from genroutd.daemon.linux.udp import MAPPED, as_ipv6, route_room, stay_outside
from genroutd.daemon.services.peers.host_name import HostName
from genroutd.daemon.services.service import Service
from genroutd.daemon.transports.peer_tls import PeerTls
from genroutd.daemon.transports.peer_udp import PeerUdp, prefer_lasting_source
from genroutd.daemon.transports.transport import PeerWay
from genroutd.errors import GenroutdError
from genroutd.wire import CONTROL_PORT
from genroutd.wire.peering import TLS, UDP, Endpoint

REVIEW_DELAY = 0.05  # Gathers a burst of changes into one review.
RESOLVING_AT_ONCE = 8
NO_ROUTE = "the host has no route to it outside the mesh, or it is this host's own address"
ANSWER_SHOWN = 10.0
UDP_PATIENCE = 2.0  # With no link for so long, TLS is tried beside it.
FALLBACK_POLL = 1.0


class Peers(Service):
    """A listed peer is dialled at those of its addresses that have a route outside the mesh."""

    def start(self) -> None:
        self._tunnels = self.daemon.router.tunnels
        self._names: dict[str, tuple[HostName, asyncio.Task[None]]] = {}
        self._turns = asyncio.Semaphore(RESOLVING_AT_ONCE)
        self._sources: dict[str, dict[Endpoint, str]] = {}  # Our address towards each endpoint.
        self._priced: set[str] = set()
        self._udp: PeerUdp | None = None
        self._tls = PeerTls(self.daemon)
        self.daemon.path.add_transport(self._tls)
        self._linked_at: dict[str, float] = {}  # By UDP.
        self._addresses_known = False
        self._poll: asyncio.TimerHandle | None = None
        self._events: socket.socket | None = None
        self._due: asyncio.TimerHandle | None = None
        self.daemon.outputs[TunnelsChanged] = self._on_tunnels
        self.reload()

    def reload(self) -> None:
        daemon, config, loop = self.daemon, self.daemon.config, asyncio.get_running_loop()
        if config.has_peers and not self._udp:
            # A member that only dials is found at any port, so it yields the usual one.
            or_any = (
                not config.accept_peers and bool(daemon.keys) and config.peer_port == CONTROL_PORT
            )
            self._udp = PeerUdp(daemon, config.peer_port, or_any=or_any)
            self._tunnels.port = self._udp.port
            daemon.path.add_transport(self._udp)
            daemon.outputs[SendToStranger] = self._send_to_stranger
        self._listen(config.peer_port if config.accept_peers and config.membership else None)
        if config.has_peers and not self._events:
            self._events = open_netlink(ROUTE_EVENTS)
            self._events.setblocking(False)
            loop.add_reader(self._events, self._on_events, self._events)
        self._listed = {peer: parse_peer(peer) for peer in config.peers}
        for peer in self._names.keys() - self._listed.keys():
            self._names.pop(peer)[1].cancel()
        for peer, address in self._listed.items():
            if address.is_name and peer not in self._names:
                name = HostName(address.host, daemon.log, partial(self._reached, peer), self._soon)
                self._names[peer] = name, loop.create_task(name.follow(self._turns))
        self._tunnels.accept(config.accept_peers, daemon.now())
        self._review()
        for interface in self._priced:
            daemon.apply_cost(interface)

    def status(self) -> dict[str, Any]:
        accepted = [t for t in self._tunnels.by_interface.values() if t.accepted]
        return {
            "peers": list(map(self._describe, self._listed)),
            "accept_peers": self.daemon.config.accept_peers,
            "accepted_peers": [{"address": t.address, "endpoint": _remote(t)} for t in accepted],
            "tls_problem": self._tls_problem,
            "direct": self.daemon.router.direct.describe(),
        }

    def stop(self) -> None:
        for handle in self._due, self._poll, *(task for _, task in self._names.values()):
            if handle:
                handle.cancel()
        if self._events:
            asyncio.get_running_loop().remove_reader(self._events)
            self._events.close()

    def _describe(self, peer: str) -> dict[str, Any]:
        by_tls = self._linked(peer + BY_TLS) and not self._linked(peer)
        tunnel, problem = self._tunnels.by_interface.get(PEER + peer + BY_TLS * by_tls), None
        source = next(iter(self._sources.get(peer, {}).values()), None)
        if not tunnel:
            problem = (self._names[peer][0].problem if peer in self._names else None) or NO_ROUTE
        elif not self._reached(peer) and self.daemon.now() < tunnel.knocked_at + ANSWER_SHOWN:
            problem = "it answers, but does not take us; it must list us, or set accept_peers"
        return {
            "address": peer,
            "source": (tunnel and tunnel.local) or source,
            "endpoint": tunnel and _remote(tunnel),
            "by": "tls" if by_tls else "udp",
            "problem": problem,
        }

    def _linked(self, peer: str) -> bool:
        tunnel = self._tunnels.by_interface.get(PEER + peer)
        return bool(tunnel and self._tunnels.link_of(tunnel))

    def _reached(self, peer: str) -> bool:
        return self._linked(peer) or self._linked(peer + BY_TLS)

    def _listen(self, port: int | None) -> None:
        """A web server may have that port, which is no reason to go without UDP."""
        self._tls_problem = None
        try:
            self._tls.listen(port)
        except GenroutdError as error:
            self._tls_problem = f"{error}, so sites whose UDP is blocked cannot join"
            self.daemon.log.warning("peer", self._tls_problem)

    def _send_to_stranger(self, output: SendToStranger) -> None:
        if transport := self._tls if output.remote.via == TLS else self._udp:
            transport.send_to_stranger(output)

    def _on_events(self, events: socket.socket) -> None:
        discard_events(events)
        self._addresses_known = False
        self.daemon.path.follow_peers(self._way_to)
        self._soon()

    def _on_tunnels(self, _: TunnelsChanged) -> None:
        self.daemon.path.forget_targets()
        if self._udp:
            self._udp.follow_tunnels()
            self.daemon.path.follow_peers(self._way_to)
        self._soon()

    def _soon(self) -> None:
        self._due = self._due or asyncio.get_running_loop().call_later(REVIEW_DELAY, self._on_due)

    def _on_due(self) -> None:
        self._due = None
        self._review()
        self.daemon.pump()

    def _review(self) -> None:
        daemon, tunnels = self.daemon, self._tunnels
        wanted = {peer: self._endpoints(peer) for peer in self._listed}
        ends = [end for ends in wanted.values() for end in ends]
        ends += [tunnel.proven for tunnel in tunnels.by_interface.values() if tunnel.proven]
        daemon.note_peers(frozenset(ipaddress.ip_address(end.ip).packed for end in ends))
        before, self._sources = self._sources, {}
        for peer in before | wanted:
            sources = {end: s for end in wanted.get(peer, ()) if (s := self._source_towards(end))}
            if sources:
                self._sources[peer] = sources
            if sources != before.get(peer, {}):
                tunnels.dial(peer, list(sources), daemon.now())
                use = f"in use, as {next(iter(sources.values()))}" if sources else "not in use"
                daemon.log.info("peer", f"{PEER}{peer}: {use}")
                self._hang_up_tls(peer)
        self._fall_back()
        if self._listed and not self._addresses_known:
            self._addresses_known = True
            daemon.router.direct.set_addresses(self._own_addresses(), daemon.now())
        elif self._udp and not self._listed:
            daemon.router.direct.set_addresses((), daemon.now())
        present = set(tunnels.by_interface)
        for interface in self._priced - present:
            daemon.last_send_error.pop(interface, None)
            daemon.router.set_interface_cost(interface, None, daemon.now())
        for interface in present - self._priced:
            daemon.apply_cost(interface)
        self._priced = present

    def _fall_back(self) -> None:
        """UDP is tried all the while, so it takes over within seconds of passing again."""
        daemon, now, loop = self.daemon, self.daemon.now(), asyncio.get_running_loop()
        self._linked_at = {peer: self._linked_at.get(peer, now) for peer in self._sources}
        for peer, sources in self._sources.items() if daemon.config.membership else ():
            udp = self._tunnels.by_interface.get(PEER + peer)
            link = self._tunnels.link_of(udp) if udp else None
            if link and link.working:
                self._linked_at[peer] = now
                self._hang_up_tls(peer)
            elif now >= self._linked_at[peer] + UDP_PATIENCE:
                if self._listed[peer].is_name:
                    self._tls.host_names |= {end.ip: self._listed[peer].host for end in sources}
                if PEER + peer + BY_TLS not in self._tunnels.by_interface:
                    self._tunnels.dial(peer + BY_TLS, [e._replace(via=TLS) for e in sources], now)
        if self._sources and daemon.config.membership and not self._poll:
            self._poll = loop.call_later(FALLBACK_POLL, self._on_poll)

    def _on_poll(self) -> None:
        self._poll = None
        self._fall_back()
        self.daemon.pump()

    def _hang_up_tls(self, peer: str) -> None:
        if tunnel := self._tunnels.by_interface.get(PEER + peer + BY_TLS):
            if link := self._tunnels.link_of(tunnel):
                link.close("it is no longer needed")
                self.daemon.flush()  # Its goodbye needs the connection.
            self._tunnels.dial(tunnel.address, (), self.daemon.now())
            self._tls.hang_up(tunnel.dialled)

    def _own_addresses(self) -> list[str]:
        """Those toward our peers come first, for a host may have more than can be offered."""
        skipped = {LOOPBACK_INDEX, *device_indexes()}
        local = (r for r in read_routes(table=LOCAL_TABLE) if r.kind == LOCAL)
        own = [ipaddress.ip_address(r.prefix.address) for r in local if r.interface not in skipped]
        used = [source for sources in self._sources.values() for source in sources.values()]
        others = sorted((a for a in own if not a.is_link_local), key=lambda a: -a.version)
        return list(dict.fromkeys([*used, *map(str, others)]))

    def _way_to(self, interface: str) -> PeerWay | None:
        """Only a peer that has dialled us is known to use one address of ours."""
        tunnel = self._tunnels.by_interface.get(interface)
        if not (tunnel and tunnel.local and tunnel.remote and tunnel.remote.via == UDP):
            return None
        ip, port, _ = tunnel.remote
        index = self.daemon.netlink.interface_towards(
            ip, ("RTA_SRC", tunnel.local), ("RTA_MARK", MARK)
        )
        with contextlib.suppress(OSError):
            if index and is_ethernet(socket.if_indextoname(index)):
                local, remote = (ipaddress.ip_address(one).packed for one in (tunnel.local, ip))
                room = route_room((as_ipv6(ip), port, 0, 0))
                return PeerWay(index, local, remote, self._tunnels.port, port, room)
        return None

    def _endpoints(self, peer: str) -> list[Endpoint]:
        host, port, is_name = self._listed[peer]
        addresses = map(ipaddress.ip_address, self._names[peer][0].addresses if is_name else [host])
        node = self.daemon.router.node
        usable = (a for a in addresses if not objection_to(a) and node.id_of(a.packed) is None)
        return [Endpoint(str(address), port) for address in usable]

    def _source_towards(self, remote: Endpoint) -> str | None:
        try:
            with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
                probe.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
                prefer_lasting_source(probe)
                stay_outside(probe)
                probe.connect((as_ipv6(remote.ip), remote.port))  # Sends nothing.
                source: str = probe.getsockname()[0].partition("%")[0].removeprefix(MAPPED)
        except OSError:
            return None
        # One list of peers may serve every site, and so name this host too.
        return None if source == remote.ip or source.startswith("fe80:") else source


def _remote(tunnel: Tunnel) -> str | None:
    return str(tunnel.remote) if tunnel.remote else None
