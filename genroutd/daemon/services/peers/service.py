"""Peers: links over UDP to nodes that multicast does not reach."""

import asyncio
import ipaddress
import socket
from functools import partial
from typing import Any

from genroutd.core.base.outputs import Endpoint, SendToStranger, TunnelsChanged
from genroutd.core.peers.tunnel import PEER, Tunnel
from genroutd.daemon.config.peer_address import objection_to, parse_peer
from genroutd.daemon.linux.interfaces import discard_events
from genroutd.daemon.linux.netlink import ROUTE_EVENTS, open_netlink
from genroutd.daemon.linux.udp import MAPPED, as_ipv6
from genroutd.daemon.services.peers.host_name import HostName
from genroutd.daemon.services.service import Service
from genroutd.daemon.transports.peer_udp import PeerUdp, prefer_lasting_source

REVIEW_DELAY = 0.05  # Gathers a burst of changes into one review.
RESOLVING_AT_ONCE = 8
NO_ROUTE = "the host has no route to it outside the mesh, or it is this host's own address"
ANSWER_SHOWN = 10.0


class Peers(Service):
    """A listed peer is dialled at those of its addresses that have a route outside the mesh."""

    def start(self) -> None:
        self._tunnels = self.daemon.router.tunnels
        self._names: dict[str, tuple[HostName, asyncio.Task[None]]] = {}
        self._turns = asyncio.Semaphore(RESOLVING_AT_ONCE)
        self._sources: dict[str, dict[Endpoint, str]] = {}  # Our address towards each endpoint.
        self._priced: set[str] = set()
        self._transport: PeerUdp | None = None
        self._events: socket.socket | None = None
        self._due: asyncio.TimerHandle | None = None
        self.daemon.outputs[TunnelsChanged] = self._on_tunnels
        self.reload()

    def reload(self) -> None:
        daemon, config, loop = self.daemon, self.daemon.config, asyncio.get_running_loop()
        if (config.peers or config.accept_peers) and not self._transport:
            self._transport = PeerUdp(daemon, config.peer_port, daemon.link_local)
            daemon.add_transport(self._transport)
            daemon.outputs[SendToStranger] = self._transport.send_to_stranger
        if config.peers and not self._events:
            self._events = open_netlink(ROUTE_EVENTS)
            self._events.setblocking(False)
            loop.add_reader(self._events, self._on_events, self._events)
        self._listed = {peer: parse_peer(peer) for peer in config.peers}
        for peer in self._names.keys() - self._listed.keys():
            self._names.pop(peer)[1].cancel()
        for peer, address in self._listed.items():
            if address.is_name and peer not in self._names:
                name = HostName(address.host, daemon.log, partial(self._linked, peer), self._soon)
                self._names[peer] = name, loop.create_task(name.follow(self._turns))
        self._tunnels.accept(config.accept_peers, daemon.now())
        self._review()
        for interface in self._priced:
            daemon.apply_cost(interface)

    def status(self) -> dict[str, Any]:
        accepted = [t for t in self._tunnels.by_interface.values() if not t.listed]
        return {
            "peers": list(map(self._describe, self._listed)),
            "accept_peers": self.daemon.config.accept_peers,
            "accepted_peers": [{"address": t.address, "endpoint": _remote(t)} for t in accepted],
        }

    def stop(self) -> None:
        for handle in self._due, *(task for _, task in self._names.values()):
            if handle:
                handle.cancel()
        if self._events:
            asyncio.get_running_loop().remove_reader(self._events)
            self._events.close()

    def _describe(self, peer: str) -> dict[str, Any]:
        tunnel, problem = self._tunnels.by_interface.get(PEER + peer), None
        source = next(iter(self._sources.get(peer, {}).values()), None)
        if not tunnel:
            problem = (self._names[peer][0].problem if peer in self._names else None) or NO_ROUTE
        elif not self._linked(peer) and self.daemon.now() < tunnel.knocked_at + ANSWER_SHOWN:
            problem = "it answers, but does not take us; it must list us, or set accept_peers"
        return {
            "address": peer,
            "source": (tunnel and tunnel.local) or source,
            "endpoint": tunnel and _remote(tunnel),
            "problem": problem,
        }

    def _linked(self, peer: str) -> bool:
        tunnel = self._tunnels.by_interface.get(PEER + peer)
        return bool(tunnel and self._tunnels.link_of(tunnel))

    def _on_events(self, events: socket.socket) -> None:
        discard_events(events)
        self._soon()

    def _on_tunnels(self, _: TunnelsChanged) -> None:
        self.daemon.path.forget_targets()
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
        # First, since a route from the mesh may be in the way.
        daemon.keep_outside(frozenset(ipaddress.ip_address(end.ip).packed for end in ends))
        before, self._sources = self._sources, {}
        for peer in before | wanted:
            sources = {end: s for end in wanted.get(peer, ()) if (s := self._source_towards(end))}
            if sources:
                self._sources[peer] = sources
            if sources != before.get(peer, {}):
                tunnels.dial(peer, list(sources), daemon.now())
                use = f"in use, as {next(iter(sources.values()))}" if sources else "not in use"
                daemon.log.info("peer", f"{PEER}{peer}: {use}")
        present = set(tunnels.by_interface)
        for interface in self._priced - present:
            daemon.last_send_error.pop(interface, None)
            daemon.router.set_interface_cost(interface, None, daemon.now())
        for interface in present - self._priced:
            daemon.apply_cost(interface)
        self._priced = present

    def _endpoints(self, peer: str) -> list[Endpoint]:
        host, port, is_name = self._listed[peer]
        addresses = map(ipaddress.ip_address, self._names[peer][0].addresses if is_name else [host])
        node = self.daemon.router.node
        usable = (a for a in addresses if not objection_to(a) and node.id_of(a.packed) is None)
        return [Endpoint(str(address), port) for address in usable]

    def _source_towards(self, remote: Endpoint) -> str | None:
        device = self.daemon.device
        if device and self.daemon.netlink.interface_towards(remote.ip) == device.index:
            return None  # A link of the mesh cannot run through the mesh.
        try:
            with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
                probe.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
                prefer_lasting_source(probe)
                probe.connect((as_ipv6(remote.ip), remote.port))  # Sends nothing.
                source: str = probe.getsockname()[0].partition("%")[0].removeprefix(MAPPED)
        except OSError:
            return None
        # One list of peers may serve every site, and so name this host too.
        return None if source == remote.ip or source.startswith("fe80:") else source


def _remote(tunnel: Tunnel) -> str | None:
    return str(tunnel.remote) if tunnel.remote else None
