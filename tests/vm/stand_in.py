"""The kernel path of a line of nodes, set up with no daemon.

An emulated guest on a busy machine is too slow for daemons to keep their leases, and then little
reaches the programs. Here every flow stays in the kernel, whatever arrives.
"""

import os
import socket
import time

from genroutd.core.base.prefixes import parse_prefix
from genroutd.core.neighbours.data_check import FULL
from genroutd.daemon.datapath.kernel.table import KernelTable, Onward, Way
from genroutd.daemon.datapath.port import MAX_BATCH, Interface
from genroutd.daemon.linux.tun import MAX_SEGMENTS, Tun
from genroutd.wire import DATA_PORT
from genroutd.wire.packet import FLOW, IP, Packet
from tests.integration.hosts import index_of, sh

NODES = SOURCE, TRANSIT, TARGET = "012"
LEASE_NS = 1_000_000_000  # The most that fits the programs' comparison.
UDP_GRO = 104


def addresses_of(node):
    return f"fd00::{int(node) + 1}", f"10.44.0.{int(node) + 1}"


def packed(address):
    return socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address)


def header(source, target):
    return Packet(IP, 0, 256, 0, int(target) + 1, int(source) + 1, 0, b"route", b"", b"").encode()


class StandIns:
    def __init__(self, mesh, totals):
        self._mesh, self._totals = mesh, totals
        self._tables, self._tuns, self._slots, self.ends = {}, {}, {}, {}

    async def start_all(self):
        for pair in "01", "10", "12", "21":
            name = self._mesh.interface(*pair)
            (shown,) = await self._mesh.json(pair[0], "ip", "-j", "-6", "address", "show", name)
            index, address = index_of(self._mesh, pair[0], name), shown["addr_info"][0]["local"]
            self.ends[pair] = Interface(name, index, 1500, address)
        for node in NODES:
            port = self._mesh.socket(node, socket.AF_INET6, socket.SOCK_DGRAM)
            port.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)  # Or the kernel would join no batches.
            port.bind(("::", DATA_PORT))
            await self.start(node)

    async def start(self, node):
        with self._mesh.inside(node):
            tun = self._tuns[node] = Tun("gen0")
            tun.set_offloads(True)
            table = self._tables[node] = KernelTable(batches=True)
            table.destinations.copy(dict.fromkeys(map(parse_prefix, addresses_of(node)), True))
            table.attach_device(tun.index)
            for pair, interface in self.ends.items():
                if pair[0] == node:
                    table.attach(interface)
            for source, target in (SOURCE, TARGET), (TARGET, SOURCE):
                self._add_flow(table, node, source, target)
        self._slots[node] = [entry.slot for entry in table._entries.values()]
        ipv6, ipv4 = addresses_of(node)
        script = f"ip link set gen0 up mtu 1280 gso_max_segs {MAX_SEGMENTS}"
        script += f"; ip address add {ipv6}/64 dev gen0; ip address add {ipv4}/16 dev gen0"
        await sh(self._mesh, node, script)

    def _add_flow(self, table, node, source, target):
        head, now = header(source, target), time.monotonic()
        key = b"\0" + head[FLOW]

        def link_to(other):
            return self.ends[node + other].name, self.ends[other + node].address

        if node == source:
            for address in map(packed, addresses_of(target)):
                way = Way(address + b"\0", "", "", *link_to(TRANSIT), key)
                table.offer_departure(way, head, FULL, 0, now)
        elif node == target:
            own, device = b"".join(map(packed, addresses_of(node))), self._tuns[node].index
            table.offer_arrival(Way(key, *link_to(TRANSIT)), device, own, len(head), 0, now)
        else:
            way = Way(key, *link_to(source), *link_to(target), key)
            table.offer(way, Onward(FULL, True), len(head), 0, MAX_BATCH, now)

    def renew(self):
        """Also of flows that the programs have handed back. Any thread may call this."""
        for slots in list(self._slots.values()):
            for slot in slots:
                slot.expires_ns, slot.samples_wanted = time.monotonic_ns() + 2 * LEASE_NS, 1

    async def count(self, node):
        table = self._tables[node]
        for way, packets, *_ in table._collect(table._entries):
            step = "forwarded" if way.interface_out else "delivered"
            self._totals[f"stand_in_{step if way.interface_in else 'sent'}"] += packets

    async def kill_and_start(self, node):
        await self.count(node)
        self._kill(node)
        await self.start(node)

    def _kill(self, node):
        """As a killed daemon does, it leaves its filters behind."""
        self._slots.pop(node, None)
        table = self._tables.pop(node)
        os.close(table._ingress)
        table._descriptors.close()
        self._tuns.pop(node).close()

    def close(self):
        for node in list(self._tables):
            self._kill(node)
