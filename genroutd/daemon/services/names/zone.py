"""Answers for the mesh's domain, and for the reverse zones of its addresses."""

import contextlib
import functools
import ipaddress

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.opcode
import dns.rdata
import dns.reversename
import dns.rrset
from dns.rcode import Rcode
from dns.rdataclass import IN
from dns.rdatatype import AAAA, ANY, PTR, SOA, A

from genroutd.core.services.names.claims import name_pattern
from genroutd.core.services.names.finder import FOUND_FOR
from genroutd.daemon.daemon import Daemon
from genroutd.daemon.services.destination import find, name_of
from genroutd.daemon.services.names import resolved
from genroutd.errors import GenroutdError

TTL, NEGATIVE_TTL = round(FOUND_FOR), 1
_PLAIN_UDP = 512
_PUNYCODE = b"xn--"
_AUTHORITY = dns.rdata.from_text(IN, SOA, f"localhost. nobody.invalid. 1 60 60 60 {NEGATIVE_TTL}")

Records = list[dns.rdata.Rdata] | None  # None if there is no such name.


async def answer(daemon: Daemon, wire: bytes, *, over_udp: bool) -> bytes | None:
    """Return None for what is no question."""
    try:
        query = dns.message.from_wire(wire)
        reply = dns.message.make_response(query)
    except (dns.exception.DNSException, ValueError):
        return None
    if query.opcode() != dns.opcode.QUERY:
        reply.set_rcode(Rcode.NOTIMP)
    elif len(query.question) != 1:
        reply.set_rcode(Rcode.FORMERR)
    elif query.edns > 0:
        reply.set_rcode(Rcode.BADVERS)
    else:
        try:
            reply.set_rcode(await _fill(daemon, query.question[0], reply))
        except GenroutdError:
            reply.set_rcode(Rcode.SERVFAIL)
    room = max(_PLAIN_UDP, query.payload) if over_udp else 0xFFFF
    return reply.to_wire(max_size=room, prefer_truncation=True)


@functools.lru_cache(1)
def _as_names(zones: tuple[str, ...]) -> list[dns.name.Name]:
    return list(map(dns.name.from_text, zones))


async def _fill(daemon: Daemon, question: dns.rrset.RRset, reply: dns.message.Message) -> Rcode:
    name, zones = question.name, _as_names(resolved.zones(daemon.config))
    domain = zones[0]
    zone = next((zone for zone in zones if name.is_subdomain(zone)), None)
    if zone is None or question.rdclass != IN:
        return Rcode.REFUSED
    records: Records
    if zone != domain:
        records = await _pointer(daemon, name, domain)
    elif name != zone:
        records = await _addresses(daemon, name.relativize(domain), question.rdtype)
    else:
        records = []
    if name == zone and records is not None:
        records.append(_AUTHORITY)
    reply.flags |= dns.flags.AA
    for record in records or ():
        if question.rdtype in (record.rdtype, ANY):
            reply.answer.append(dns.rrset.from_rdata(name, TTL, record))
    if not reply.answer:
        reply.authority.append(dns.rrset.from_rdata(zone, NEGATIVE_TTL, _AUTHORITY))
    return Rcode.NXDOMAIN if records is None else Rcode.NOERROR


async def _addresses(daemon: Daemon, name: dns.name.Name, wanted: int) -> Records:
    found = await find(daemon, name_pattern(".".join(map(_text_of, name.labels))))
    if not found.holders:
        return None
    if len(found.holders) > 1 or (wanted == A and found.ipv4 is None):
        raise GenroutdError("no sure answer")
    records = [dns.rdata.from_text(IN, AAAA, str(daemon.router.node.ip_of(*found.holders)))]
    if found.ipv4:
        records.append(dns.rdata.from_text(IN, A, str(ipaddress.IPv4Address(found.ipv4))))
    return records


async def _pointer(daemon: Daemon, name: dns.name.Name, domain: dns.name.Name) -> Records:
    try:
        address = ipaddress.ip_address(dns.reversename.to_address(name))
    except (dns.exception.DNSException, ValueError):
        return []  # It may be the end of a whole address.
    if named := await name_of(daemon, address):
        with contextlib.suppress(dns.exception.DNSException):  # DNS cannot hold every name.
            labels = map(_label_of, named[1].removesuffix(".").split("."))
            target = dns.name.Name((*labels, *domain.labels))
            return [dns.rdata.from_text(IN, PTR, target.to_text())]
    return None


def _text_of(label: bytes) -> str:
    with contextlib.suppress(UnicodeError):
        if label.lower().startswith(_PUNYCODE):
            return label[len(_PUNYCODE) :].decode("punycode")
    return label.decode(errors="replace")


def _label_of(text: str) -> bytes:
    return text.encode() if text.isascii() else _PUNYCODE + text.lower().encode("punycode")
