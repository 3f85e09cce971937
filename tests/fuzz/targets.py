"""What scripts/fuzz feeds bytes to. A target raises only when it has found a fault."""

import asyncio
import base64
import contextlib
import dataclasses
import io
import json
import shutil
import struct
import tempfile
import zlib
from ipaddress import IPv6Address
from pathlib import Path
from types import SimpleNamespace

import dpkt

from genroutd.core.base.identity import digest
from genroutd.core.base.patterns import node_pattern
from genroutd.core.base.settings import Settings
from genroutd.core.members.authority import MemberKeys
from genroutd.core.members.certificate import decode_certificate
from genroutd.core.members.register import witness
from genroutd.core.services.questions import Topic
from genroutd.daemon.config import keys
from genroutd.daemon.config import options as config
from genroutd.daemon.control import server as control
from genroutd.daemon.members.authority_folder import MEMBERS, REVOCATIONS, SECRET, AuthorityFolder
from genroutd.daemon.members.invitation import MARK, read_line
from genroutd.daemon.members.member_file import read_member_file
from genroutd.daemon.reports import capture
from genroutd.daemon.reports.member import describe_member
from genroutd.daemon.reports.mesh_map import as_meshviewer, as_netjson
from genroutd.daemon.services.destination import parse_ip
from genroutd.daemon.services.doctor.finding import Finding
from genroutd.daemon.services.doctor.mesh import examine_mesh
from genroutd.daemon.services.mapping import description
from genroutd.daemon.services.mapping.walk import Walk
from genroutd.errors import InputError
from genroutd.sim.node import Node
from genroutd.textfile import decode
from genroutd.tomlfile import ConfigFile
from genroutd.topology import formats, load
from genroutd.view.live.mesh import saved_page
from genroutd.wire import CONTROL_PORT, DATA_PORT, WireError, packet
from genroutd.wire.control import encode_paper, pack, unpack
from genroutd.wire.introductions import Introduced, Offer, encode_introduce
from genroutd.wire.items import Item, Message
from genroutd.wire.link_data import encode_tally
from genroutd.wire.peering import Endpoint
from tests.fuzz.network import Network
from tests.topology.research_maps import SAME_MAP

STORED = Path(__file__).parents[1] / "stored"
SEPARATOR = b"\xc1\xc1"  # msgpack never uses this byte.
CONTROL, STRANGER, ITEM, DATA, FROM_HOST, WAIT = range(6)


class Target:
    def __call__(self, data: bytes) -> None:
        raise NotImplementedError

    def seeds(self) -> list[bytes]:
        raise NotImplementedError

    def reproducer(self, data: bytes) -> bytes:
        """Return an input that takes a new target to where `data` has just taken this one."""
        return data


class Wire(Target):
    """The middle router of a converged mesh. An input is steps, each a kind and its bytes."""

    scheme, private = "lineage", False
    REUSES = 60  # Converging takes far longer than an input does.

    def __init__(self):
        self._history = []

    def __call__(self, data):
        if len(self._history) % self.REUSES == 0:
            self._network, self._history = Network(self.scheme, self.private), []
        self._history.append(data)
        for step in filter(None, data.split(SEPARATOR)):
            self._take(step[0] % 6, step[1:])

    def reproducer(self, data):
        history, self._history = self._history, []
        return SEPARATOR.join(history)

    def _take(self, kind, body):
        network = self._network
        member, victim, now = network.routers["a"], network.routers["b"], network.now
        if kind in (CONTROL, STRANGER):
            victim.receive_control("a", "a" if kind == CONTROL else "stranger", body, now)
        elif kind == ITEM and body:  # No item is empty.
            for link in member.links.ready:  # The link adds the cookie and the sequence number.
                link.send_once(body)
        elif kind == DATA:
            victim.receive_data("a", "a", _with_right_digest(body), now)
        elif kind == FROM_HOST:
            victim.send_packet(body, now)
        network.run(1.0 if kind == WAIT else 0.01)
        json.dumps([victim.status(), victim.neighbours()], allow_nan=False)

    def seeds(self):
        network = _busy_network(self.scheme, self.private)
        seeds = [bytes([WAIT]), bytes([FROM_HOST]) + network.ping("b", "c")]
        seeds += [bytes([ITEM]) + item for item in network.items_heard()]
        flow = bytes(4) + b"".join(network.routers[name].node.id.to_bytes(8) for name in "ca")
        of_load = (
            (Item.JAM, flow, False, 1000, 5, 0, False),
            (Item.SCOUT, 1, flow, pack(b"", 0, b"\1"), 1000, 100, 4, False, b"ab"),
            (Item.REPORT, 1, b"", b"ab", 1000, 5),
            (Item.TALLIED, 1, 2, 3000, 0),
        )
        seeds += [bytes([ITEM]) + pack(*item) for item in of_load]
        seeds += [bytes([DATA]) + data for data in (*network.data, encode_tally(1, flow))]
        seeds += [bytes([STRANGER]) + datagram for datagram in network.control[:6]]
        return seeds + [bytes([CONTROL]) + datagram for datagram in network.control[:6]]


class WireDrift(Wire):
    scheme = "drift"


class WirePrivate(Wire):
    """It has no shared key, so that inputs reach the handshakes. Items come from a true member."""

    private = True

    def seeds(self):
        network = Network(self.scheme, private=True)
        a, c = network.routers["a"], network.routers["c"]
        revocation = network.members.authority.revoke(c.roster.own.key)
        items = [pack(Item.REVOKED, revocation), pack(Item.REVOKED_PAGES, [bytes(16)])]
        offer = Offer(bytes(8), CONTROL_PORT, ["192.0.2.1", "2001:db8::1"], False)
        ends = Endpoint("192.0.2.2", 1), Endpoint("2001:db8::2", 2)
        items += [encode_introduce(c.node.id, offer), Introduced(c.node.id, offer, *ends).encode()]
        first = a.roster.initiate(b"genroutd session 1", pack(b"1234", 1, 1, b"")).first
        ours = a.node.id, a.views.current.tag, a.views.current.own
        items.append(pack(Item.LOOKUP, 1, node_pattern(2), 0, False, False, *ours, first))
        for message in Message.INITIATE, Message.RESPOND, Message.CONFIRM:
            routed = packet.Packet(
                packet.MESSAGE, 0, 9, 0, 2, 1, message, b"", b"", pack(message, first)
            )
            items.append(pack(Item.ROUTED, routed.encode()))
        statements = _statements(network)
        items += [pack(Item.STATEMENT, statement) for statement in statements]
        papers = [bytes([STRANGER]) + encode_paper(one) for one in (b"", *statements)]
        return super().seeds() + papers + [bytes([ITEM]) + item for item in items]


def _statements(network):
    """Return one of each kind."""
    members, own = network.members, network.routers["a"].roster.own
    guest = members.invite(Node("d", 4, "d", Settings(), ()))()
    seen = witness(guest.certificate, 1, own, MemberKeys(network.secrets["a"]).signer)
    members.change(own, groups=("admins",))
    before = members.register.everything()
    members.rotate()
    members.rotate(recovers=True)
    return [seen, *before, *members.register.everything()]


class Questions(Target):
    """What one member asks or answers another, before it is sealed."""

    def __call__(self, data):
        network = Network("lineage", private=True)
        a, c = network.routers["a"], network.routers["c"]
        a.questions.ask(c.node.id, Topic.VERSION, (), lambda _: None, 5)
        network.run(0.5)
        assert a.questions._send(c.node.id, data)
        network.run(0.1)

    def seeds(self):
        return [pack(1, False, topic, (0,)) for topic in Topic]


class Descriptions(Target):
    """What a node says of itself for a map, through to every form in which that is shown."""

    def __init__(self):
        router = Network("lineage").routers["b"]
        self._daemon = SimpleNamespace(
            router=router, config=config.Config(position="1,2"), now=float
        )

    def __call__(self, data):
        walk, router = Walk(self._daemon, True), self._daemon.router
        walk._tasks = SimpleNamespace(create_task=lambda work: work.close())
        walk._meet(router.node.id)
        with contextlib.suppress(WireError):
            walk._take(router.node.id, description.read(self._daemon, unpack(data)))
        found = walk.result()
        for document in as_netjson(found), as_meshviewer(found), examine_mesh(found):
            json.dumps(document, allow_nan=False)
        saved_page(found, dataclasses.asdict(router.node.settings))

    def seeds(self):
        findings = [Finding("problem", "eth1", "down")]
        answers = description.describe(self._daemon, findings), description.decline(self._daemon)
        return [pack(*answer) for answer in answers]


class Members(Target):
    """The files of a private mesh. The first byte picks one, a certificate or an invitation."""

    FILES = tuple(
        Path(mesh, name)
        for mesh in ("1/private", "3")
        for name in ("member.toml", *(f"authority/{n}" for n in (SECRET, MEMBERS, REVOCATIONS)))
    )

    def __call__(self, data):
        choice, content = sum(data[:1]) % (len(self.FILES) + 2), data[1:]
        if choice == len(self.FILES):
            with contextlib.suppress(WireError):
                json.dumps(describe_member(decode_certificate(content)))
            return
        with tempfile.TemporaryDirectory() as name, contextlib.suppress(InputError):
            if choice > len(self.FILES):  # A fuzzer would never guess the line's check.
                read_line(MARK + base64.urlsafe_b64encode(content + digest(content, 4)).decode())
                return
            mesh = "3" if self.FILES[choice].parts[0] == "3" else "1/private"
            folder = shutil.copytree(STORED / mesh, Path(name, mesh))
            Path(name, self.FILES[choice]).write_bytes(content)
            config.load_config(None, {"member_file": folder / "member.toml"})
            AuthorityFolder(folder / "authority").require("mill")

    def seeds(self):
        contents = [(STORED / name).read_bytes() for name in self.FILES]
        contents.append(read_member_file(STORED / "3" / "member.toml").certificate.signed)
        line = (STORED / "3" / "invitation.txt").read_text().strip().removeprefix(MARK)
        contents.append(base64.urlsafe_b64decode(line + "==")[:-4])
        return [bytes([number]) + content for number, content in enumerate(contents)]


def _busy_network(scheme, private=False):
    network = Network(scheme, private)
    a, c = network.routers["a"], network.routers["c"]
    for target in "bc":
        a.send_packet(network.ping("a", target), network.now)
        a.trace(network.routers[target].ip, network.now)
    a.send_packet(network.ping("a", "group"), network.now)
    c.trace(a.ip, network.now)
    a.trace(IPv6Address(int(a.ip) + 99), network.now)
    network.run(1.0)
    return network


def _with_right_digest(datagram):
    """A fuzzer would never guess the route's checksum, and so never get past it."""
    if len(datagram) < packet.ROUTE_AT:
        return datagram
    (size,) = struct.unpack_from("!H", datagram, packet.ROUTE_AT - 2)
    digest = zlib.crc32(datagram[packet.ROUTE_AT : packet.ROUTE_AT + size])
    at = packet.FLOW.start + 4
    return datagram[:at] + struct.pack("!I", digest) + datagram[at + 4 :]


class Control(Target):
    def __call__(self, data):
        commands = {"trace": lambda request: str(parse_ip(request.get("ip")))}
        reply = json.loads(asyncio.run(control.answer(commands, data)))
        assert "result" in reply or reply["exit_status"] == 2

    def seeds(self):
        return [b'{"command": "trace", "ip": "fd67::1%gen0"}', b'{"command": "x", "y": [1.5, {}]}']


class Config(Target):
    def __call__(self, data):
        with contextlib.suppress(InputError):
            keys.parse_keys(decode(data, "key"), Path("key"))
        with contextlib.suppress(InputError):
            file = ConfigFile(Path("config"), decode(data, "config"))
            json.dumps(config.build_config(file, {}).flat(), allow_nan=False)

    def seeds(self):
        values = config.Config().flat().items()
        lines = [f"{key} = {json.dumps(value)}" for key, value in values if value is not None]
        lines += ["version = 1", "peers = ['fd::1', '10.0.0.1']", "[cost]\n'e*' = 5", "ab" * 32]
        return [line.encode() for line in lines]


class Topology(Target):
    """The first byte picks the file's suffix."""

    SUFFIXES = (".json", ".gml", ".graphml", ".dot", ".csv", ".txt", "")

    def __call__(self, data):
        suffix = self.SUFFIXES[sum(data[:1]) % len(self.SUFFIXES)]
        with tempfile.NamedTemporaryFile(suffix=suffix) as file, contextlib.suppress(InputError):
            file.write(data[1:])
            file.flush()
            assert all(isinstance(name, str) for name in load(file.name))

    def seeds(self):
        graph = load("dumbbell")
        seeds = []
        for number, suffix in enumerate(self.SUFFIXES[:-1]):
            text = formats.WRITERS[formats.by_suffix(suffix)](graph)
            seeds.append(bytes([number]) + text.encode())
        return seeds + [bytes([len(seeds)]) + text.encode() for text in SAME_MAP.values()]


class Capture(Target):
    def __call__(self, data):
        with contextlib.suppress(InputError):
            json.dumps(list(capture.read_capture(io.BufferedReader(io.BytesIO(data)))))

    def seeds(self):
        network = _busy_network("drift")
        datagrams = [(CONTROL_PORT, datagram) for datagram in network.control[:40:4]]
        datagrams += [(DATA_PORT, datagram) for datagram in network.data]
        seeds = []
        for number, (port, datagram) in enumerate(datagrams):
            udp = dpkt.udp.UDP(dport=port, ulen=8 + len(datagram), data=datagram)
            ip = dpkt.ip6.IP6(src=bytes(16), dst=bytes(16), nxt=17, plen=len(udp), data=udp)
            writer = (dpkt.pcapng if number % 2 else dpkt.pcap).Writer(file := io.BytesIO())
            writer.writepkt(bytes(12) + b"\x86\xdd" + bytes(ip), 0)
            seeds.append(file.getvalue())
        return seeds


TARGETS = {
    "wire": Wire,
    "wire-drift": WireDrift,
    "wire-private": WirePrivate,
    "questions": Questions,
    "descriptions": Descriptions,
    "members": Members,
    "control": Control,
    "config": Config,
    "topology": Topology,
    "capture": Capture,
}
