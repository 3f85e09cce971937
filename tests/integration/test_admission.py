"""A gateway in the clear, given packets for addresses that it does not announce."""

import socket
import struct

from genroutd.lab import NodeOptions
from genroutd.wire import DATA_PORT
from genroutd.wire.packet import IP, MAGIC, PIECE, SEGMENT, decode_packet
from tests.core.members.mesh import udp
from tests.integration.hosts import PORT, counter, index_of, sh
from tests.integration.mesh import eventually
from tests.integration.test_private import drain


async def test_no_data_path_delivers_what_the_gateway_does_not_announce(up, kernel_path):
    gateway = NodeOptions(["--announce=2001:db8:1::/64", "--announce=10.1.0.0/16"])
    sender = NodeOptions(["--ipv4=10.44.0.1/16"], {"GENROUTD_KERNEL_PATH": "0"})
    mesh = await up("line:2", nodes={"0": sender, "1": gateway})
    for address in "2001:db8:1::1/64", "10.1.0.1/16":
        await sh(mesh, "1", f"ip address add {address} dev lo")
    link, host = mesh.capture("1", "0"), mesh.socket("1", socket.AF_PACKET, socket.SOCK_DGRAM)
    host.bind(("gen0", 3))  # ETH_P_ALL
    client = mesh.socket("0", socket.AF_INET6, socket.SOCK_DGRAM)
    (neighbour,) = await mesh.ask("0", "neighbours")
    target = neighbour["link_address"], DATA_PORT, 0, index_of(mesh, "0", "mesh1")
    await mesh.reaches("0", "2001:db8:1::1")
    start, counted = MAGIC + bytes([IP]), "kernel_delivered" if kernel_path else "packets_delivered"

    async def delivers(destination, kind=IP):
        """Put a packet into the flow that is running, and see whether the host gets it."""
        source = mesh.ip("0") if ":" in destination else "10.44.0.1"
        text = f"{kind} for {destination}".encode()
        packet.kind, packet.sequence = kind, packet.sequence + 1_000_003
        packet.payload = udp(source, destination, struct.pack("!HH8xB7x", PORT, PORT, 0x50) + text)
        if kind == SEGMENT:
            packet.payload = PIECE.pack(0, 40, 1000) + packet.payload
        before = await counter(mesh, "1", "dropped_not_announced")
        client.sendto(packet.encode(), target)
        got = []

        async def judged():
            got.extend(frame for frame in drain(host) if frame.endswith(text))
            return got or await counter(mesh, "1", "dropped_not_announced") > before

        await eventually(judged)
        return bool(got)

    async with mesh.pinging("0", "2001:db8:1::1"):
        await eventually(lambda: counter(mesh, "1", counted))
        frame = next(f for f in reversed(drain(link)) if start in f and _is_request(f))
        packet = decode_packet(frame[frame.index(start) :])
        for destination in "2001:db8:2::1", "10.2.0.1", "ff02::1", "fe80::1", mesh.ip("0"):
            assert not await delivers(destination)
        for destination in "2001:db8:1::7", "10.1.0.7", mesh.ip("1"):
            assert await delivers(destination)
        assert not await delivers("2001:db8:2::1", SEGMENT)
        assert await delivers("2001:db8:1::7", SEGMENT)


def _is_request(frame):
    datagram = frame[frame.index(MAGIC) :]
    return decode_packet(datagram).payload[40] == 128
