"""genroutd's datagrams in a pcap or pcapng capture, described field by field."""

import io
import ipaddress
import struct
from collections.abc import Iterator
from typing import Any

import dpkt

from genroutd.core.addresses import chromosome
from genroutd.core.addresses.drift.genes import Gene
from genroutd.core.convergence.epochs.reports import EpochState
from genroutd.core.convergence.repair.census import Count
from genroutd.core.neighbours.link import Profile
from genroutd.errors import InputError
from genroutd.wire import CONTROL_PORT, DATA_PORT, WireError, auth, packet
from genroutd.wire.control import Exchange, SealedExchange, decode_control, unpack
from genroutd.wire.items import Item
from genroutd.wire.link_data import decode_fragment, decode_probe, decode_tally
from genroutd.wire.lookups import Answer, Lookup
from genroutd.wire.peering import decode_peering

MAX_RECORD = 16 << 20
MAX_DEPTH = 8  # Of nested arrays that are shown.

Description = dict[str, Any]

_PCAPNG = b"\n\r\r\n"
_KINDS = {
    packet.IP: "ip",
    packet.MESSAGE: "message",
    packet.TRACE: "probe",
    packet.MULTICAST: "multicast",
    packet.SEGMENT: "segment",
    packet.WRAPPED: "wrapped",
    packet.SEALED_IP: "sealed_ip",
    packet.SEALED_MULTICAST: "sealed_multicast",
    packet.SEALED_SEGMENT: "sealed_segment",
}
_FLAGS = {
    getattr(packet, name): name.lower()
    for name in ("GUIDED", "RECOVERING", "REDIRECTED", "GUESSED", "WATERMARKED", "PRUNED")
}
_ITEMS = {item.value: item.name.lower() for item in Item}
_IN_HEX = ("node", "boot", "cookie", "echo")
_FIELDS: dict[int, tuple[str, ...]] = {
    Item.PROFILE: Profile._fields,
    Item.EPOCH: EpochState._fields,
    Item.CHROMOSOME: ("index", "chromosome", "up_port"),
    Item.LOOKUP: Lookup._fields,
    Item.ANSWER: Answer._fields,
    Item.QUALITY: ("loss_permille", "until", "has_risen", "slow"),
    Item.SUBTREE: Count._fields,
    Item.MESH: Count._fields,
    Item.QUERY: ("trial", "round"),
    Item.ARRIVED: ("trial", "round", "largest"),
    Item.ROOM: ("room",),
    Item.ROUND: ("number",),
    Item.MARKS: ("guide", "afresh", "added", "removed"),
}
_TREE_FIELDS = ("index", "chromosome", "up_port", "founder", "breaks")
# dpkt lets these out of its parsers when the bytes are not what it expects.
_UNPARSED = (dpkt.Error, struct.error, ValueError, LookupError, AttributeError, RecursionError)


def _raw_ip(frame: bytes) -> Any:
    return (dpkt.ip6.IP6 if frame[0] >> 4 == 6 else dpkt.ip.IP)(frame)


# By the link types of tcpdump.org.
_FRAMINGS = {
    1: lambda frame: dpkt.ethernet.Ethernet(frame).data,
    113: lambda frame: dpkt.sll.SLL(frame).data,
    276: lambda frame: dpkt.sll2.SLL2(frame).data,
} | dict.fromkeys((12, 101, 228, 229), _raw_ip)


class _WholeReads:
    """dpkt trusts each length in the file, and takes a short read for the end."""

    def __init__(self, file: io.BufferedReader) -> None:
        self._file = file

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_RECORD:
            raise InputError(f"a record claims {size} bytes, so the capture is damaged")
        content = self._file.read(size)
        if 0 < len(content) < size:
            raise InputError("the capture is cut short")
        return content


def read_capture(file: io.BufferedReader) -> Iterator[Description]:
    """Describe each datagram to genroutd's ports. Frames are numbered as Wireshark does."""
    is_pcapng = file.peek(4)[:4] == _PCAPNG
    try:
        reader = (dpkt.pcapng.Reader if is_pcapng else dpkt.pcap.Reader)(_WholeReads(file))
    except _UNPARSED:
        raise InputError("not a pcap or pcapng capture; `tcpdump -w FILE` makes one") from None
    if reader.datalink() not in _FRAMINGS:
        raise InputError(f"link type {reader.datalink()} is not Ethernet, raw IP or Linux cooked")
    # dpkt gives the first interface's link type alone, and a pcapng may have several.
    others = _FRAMINGS.values() if is_pcapng else ()
    framings = list(dict.fromkeys([_FRAMINGS[reader.datalink()], *others]))
    for number, (time, frame) in enumerate(_records(reader), 1):
        for framing in framings:
            if found := _describe_frame(framing, frame):
                yield {"frame": number, "time_s": float(time)} | found
                break


def _records(reader: Any) -> Iterator[tuple[float, bytes]]:
    try:
        yield from reader
    except InputError:
        raise
    except _UNPARSED:
        raise InputError("the capture is damaged") from None


def _describe_frame(framing: Any, frame: bytes) -> Description | None:
    try:
        ip = framing(frame)
        fragment = getattr(ip, "extension_hdrs", {}).get(dpkt.ip.IP_PROTO_FRAGMENT)
        if not isinstance(ip.data, dpkt.udp.UDP) or (fragment and fragment.frag_off):
            return None
        udp = ip.data
        ends = {"from": str(ipaddress.ip_address(ip.src)), "to": str(ipaddress.ip_address(ip.dst))}
    except _UNPARSED:
        return None
    if {udp.sport, udp.dport}.isdisjoint((CONTROL_PORT, DATA_PORT)):
        return None
    datagram = bytes(udp.data)
    is_data = udp.dport == DATA_PORT or datagram.startswith(packet.MAGIC)
    size = max(udp.ulen - udp.__hdr_len__, len(datagram))
    try:
        content = (describe_packet if is_data else describe_control)(datagram)
    except WireError as error:
        cut = f"only {len(datagram)} bytes are in this frame" if len(datagram) < size else None
        content = {"type": "unreadable", "error": cut or str(error)}
    return ends | {"size_bytes": size} | content


def describe_control(datagram: bytes) -> Description:
    body = auth.body_of(datagram)
    message = decode_peering(body) or decode_control(body)
    found: Description = {
        "type": "sealed" if isinstance(message, SealedExchange) else type(message).__name__.lower(),
        "signed": auth.is_signed(datagram),
    }
    found |= _named(message._asdict())
    if isinstance(message, Exchange):
        found["items"] = [_describe_item(item) for item in message.items]
    return found


def describe_packet(datagram: bytes) -> Description:
    kind = datagram[packet.KIND_AT] if len(datagram) > packet.KIND_AT else None
    if kind == packet.SIZE_PROBE:
        trial, round_number = decode_probe(datagram)
        return {"type": "size_probe", "trial": trial, "round": round_number}
    if kind == packet.TALLY:
        return {"type": "tally", "number": decode_tally(datagram)}
    if kind == packet.FRAGMENT:
        number, place, total, _ = decode_fragment(datagram)
        return {"type": "fragment", "number": number, "place": place, "total": total}
    decoded = packet.decode_packet(datagram)
    if kind == packet.WRAPPED:
        decoded.payload = datagram[packet.wrapped_at(packet.header_size(datagram)) :]
    found: Description = {
        "type": "packet",
        "kind": _KINDS.get(decoded.kind, decoded.kind),
        "source": f"{decoded.source:016x}",
        "destination": f"{decoded.destination:016x}",
        "sequence": decoded.sequence,
        "epoch_tag": decoded.stamp,
        "hops_left": decoded.hops_left,
        "flags": [name for flag, name in _FLAGS.items() if decoded.flags & flag],
        "route": decoded.route.hex(),
        "trail": decoded.trail.hex(),
    }
    try:
        if decoded.kind in (packet.IP, packet.MULTICAST, packet.WRAPPED):
            inner = _raw_ip(decoded.payload)
            ends = " > ".join(str(ipaddress.ip_address(end)) for end in (inner.src, inner.dst))
            known = isinstance(inner.data, dpkt.Packet)
            found["payload"] = f"{type(inner.data).__name__ if known else 'IP'} {ends}"
        elif decoded.kind == packet.MESSAGE:
            found["payload"] = _plain(unpack(decoded.payload))
    except _UNPARSED:
        found["payload"] = "unreadable"
    return found


def _describe_item(item: Any) -> Description:
    if type(item) is not tuple or not item or type(item[0]) is not int:
        return {"item": "unreadable", "fields": _plain(item)}
    name = _ITEMS.get(item[0], str(item[0]))
    if item[0] == Item.GENE and tuple(map(type, item[1:4])) == (tuple, bytes, int):
        gene = Gene(*item[1:4])
        mask = "".join(str(gene.mask >> at & 1) for at in range(min(len(gene.digits), 64)))
        positions = _plain(gene.positions)
        return {"item": name, "positions": positions, "digits": list(gene.digits), "mask": mask}
    if item[0] == Item.TREES and tuple(map(type, item[1:3])) == (int, tuple):
        entries = [_describe(_TREE_FIELDS, one) for one in item[2] if type(one) is tuple]
        return {"item": name, "degree": item[1], "chromosomes": entries}
    if item[0] not in _FIELDS:
        return {"item": name, "fields": _plain(item[1:])}
    return {"item": name} | _describe(_FIELDS[item[0]], item[1:])


def _describe(names: tuple[str, ...], fields: tuple[Any, ...]) -> Description:
    values = dict(zip(names, fields, strict=False))
    packed = values.get("chromosome")
    if type(packed) is bytes and len(packed) <= chromosome.MAX_BYTES:
        values["digits"] = tuple(chromosome.digits(packed))
    return _named(values)


def _named(values: dict[str, Any]) -> Description:
    """Show identities in hex, as they stand in an IPv6 address, and cookies like them."""
    return {
        name: f"{value:016x}" if name in _IN_HEX and type(value) is int else _plain(value)
        for name, value in values.items()
    }


def _plain(value: Any, depth: int = MAX_DEPTH) -> Any:
    """Return what msgpack gave as something that JSON can hold."""
    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, bytes):
        return value.hex()
    if not depth:
        return "..."
    if isinstance(value, tuple):
        return [_plain(part, depth - 1) for part in value]
    if isinstance(value, dict):
        return {str(_plain(key)): _plain(part, depth - 1) for key, part in value.items()}
    return repr(value)
