"""Unicast peers: links over UDP to nodes that multicast does not reach."""

import asyncio
import socket
from typing import Any

from genroutd.daemon.config import PEER
from genroutd.daemon.linux.interfaces import discard_events
from genroutd.daemon.linux.netlink import ROUTE_EVENTS, open_netlink
from genroutd.daemon.services.service import Service
from genroutd.wire import CONTROL_PORT

_REVIEW_DELAY = 0.05  # Gathers a burst of route changes into one review.


class Peers(Service):
    """Each peer is a pseudo-interface, up while the host has a route to it outside the mesh."""

    def start(self) -> None:
        self._sources: dict[str, str] = {}  # Our address towards each peer that has a route.
        self._events: socket.socket | None = None
        self._due: asyncio.TimerHandle | None = None
        self.reload()

    def reload(self) -> None:
        if not self.daemon.config.peers:
            self.stop()
        elif not self._events:
            self._events = open_netlink(ROUTE_EVENTS)
            self._events.setblocking(False)
            asyncio.get_running_loop().add_reader(self._events, self._on_events, self._events)
        self._review()
        for peer in self._sources:
            self.daemon.apply_cost(PEER + peer)

    def status(self) -> dict[str, Any]:
        peers = self.daemon.config.peers
        return {"peers": [{"address": p, "source": self._sources.get(p)} for p in peers]}

    def stop(self) -> None:
        if self._due:
            self._due.cancel()
        if self._events:
            asyncio.get_running_loop().remove_reader(self._events)
            self._events.close()
        self._events = self._due = None

    def _on_events(self, events: socket.socket) -> None:
        discard_events(events)
        self._due = self._due or asyncio.get_running_loop().call_later(_REVIEW_DELAY, self._on_due)

    def _on_due(self) -> None:
        self._due = None
        self._review()
        self.daemon.pump()

    def _review(self) -> None:
        before = self._sources
        self._sources = {p: s for p in self.daemon.config.peers if (s := self._source_towards(p))}
        for peer in before.keys() - self._sources.keys():
            self.daemon.detach_peer(peer)
            self.daemon.log.info("peer", f"{PEER}{peer}: not in use")
        for peer, source in self._sources.items() - before.items():
            self.daemon.attach_peer(peer, source)
            self.daemon.log.info("peer", f"{PEER}{peer}: in use, as {source}")

    def _source_towards(self, peer: str) -> str | None:
        if (
            self.daemon.device
            and self.daemon.netlink.interface_towards(peer) == self.daemon.device.index
        ):
            return None  # A link of the mesh cannot run through the mesh.
        family = socket.AF_INET6 if ":" in peer else socket.AF_INET
        try:
            with socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.connect((peer, CONTROL_PORT))  # Sends nothing.
                source: str = probe.getsockname()[0].partition("%")[0]
        except OSError:
            return None
        # One list of peers may serve every site, and so name this host too.
        return None if source == peer or source.startswith("fe80:") else source
