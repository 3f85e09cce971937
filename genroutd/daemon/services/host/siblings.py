"""Two meshes on one host that have the same prefix, as any two have by default.

Their nodes have different addresses, but no node knows them all. So each of the two routes the
nodes that it has lately heard of, one by one, and any other address goes to the earlier one.
"""

import contextlib

from genroutd.core.base.bounded import Cache
from genroutd.core.base.outputs import NodeHeard
from genroutd.core.base.prefixes import Prefix, parse_prefix
from genroutd.daemon.daemon import Daemon
from genroutd.daemon.linux.instance import device_indexes
from genroutd.daemon.linux.netlink import MAIN_TABLE, METRIC, Place
from genroutd.daemon.linux.routes import Route

MAX_NODES = 2048


class Siblings:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._routed: Cache[Prefix, None] = Cache(MAX_NODES + 1)
        self.is_needed = False
        daemon.outputs[NodeHeard] = lambda heard: self._route(heard.node)

    def take_routes(self, routes: list[Route]) -> None:
        """`routes` are those that work, and do not lead into this mesh."""
        router, meshes = self._daemon.router, device_indexes()
        prefix = parse_prefix(self._daemon.config.settings.prefix)
        self.is_needed = any(r.prefix == prefix and r.interface in meshes for r in routes)
        router.wiring.tells_of_nodes = self.is_needed
        for link in router.links.ready if self.is_needed else ():
            self._route(link.neighbour.id)

    def _route(self, node_id: int) -> None:
        device = self._daemon.device
        address = Prefix.host(self._daemon.router.node.ip_of(node_id).packed)
        if device is None:
            return
        if address not in self._routed:
            with contextlib.suppress(OSError):  # The device is being mended.
                device.add_route(address, Place(MAIN_TABLE, METRIC))
        self._routed.put(address, None)
        if len(self._routed) > MAX_NODES:
            device.remove_route(self._routed.popitem(last=False)[0])
