"""One table of nftables, written whole over netlink, so that a host needs no `nft` command.

The numbers are those of <linux/netfilter/nf_tables.h>. pyroute2 has these messages too, but its
module brings in its sockets, and with them ten megabytes.
"""

import errno
import os
import socket
import struct
from collections.abc import Iterable
from typing import NamedTuple

from genroutd.daemon.linux.interfaces import discard_events
from genroutd.daemon.linux.netlink import BUFFER, ask, attribute, attributes, pack, raw_messages
from genroutd.daemon.linux.rtnl import NLM_F_CREATE
from genroutd.daemon.linux.udp import enlarge_buffers

PREROUTING, FORWARD, POSTROUTING = 0, 2, 4

_NETLINK_NETFILTER, _SUBSYSTEM, _EVENTS, _INET = 12, 10, 1 << 6, 1
_BEGIN, _END, _APPEND, _NESTED = 16, 17, 0x800, 0x8000
_NEW_TABLE, _GET_TABLE, _DELETE_TABLE, _NEW_CHAIN, _NEW_RULE = 0, 1, 2, 3, 6
_NEW_SET, _NEW_ELEMENTS, _DELETE_ELEMENTS, _NEW_OBJECT, _GET_OBJECT = 9, 12, 14, 18, 19
_COUNTER = 1
_VERDICT_REGISTER, _REGISTER = 0, 1
_INTERVALS, _INTERVAL_END = 4, 1
_NAME_SIZE, _NAME_TYPE, _ADDRESS_TYPES = 16, 41, {2: 13, 4: 7, 16: 8}  # 2 is a port.
_IN_HOST_ORDER = struct.pack("=BBI", 0, 4, 1)  # Without this note, `nft list` garbles a name.
_ELEMENTS_AT_ONCE = 1024  # An attribute holds 64 KiB.
_LARGEST_TABLE = 8 << 20
_EVENTS_AT_ONCE = 64


def _number(kind: int, value: int) -> bytes:
    return attribute(kind, (value % 2**32).to_bytes(4))


def _text(kind: int, value: str) -> bytes:
    return attribute(kind, value.encode() + b"\0")


def _nest(kind: int, *parts: bytes) -> bytes:
    return attribute(kind | _NESTED, b"".join(parts))


def _expression(name: str, *parts: bytes) -> bytes:
    return _nest(1, _text(1, name), _nest(2, *parts))


def _meta(key: int) -> bytes:
    return _expression("meta", _number(1, _REGISTER), _number(2, key))


def _payload(header: int, offset: int, size: int) -> bytes:
    places = _number(2, header), _number(3, offset), _number(4, size)
    return _expression("payload", _number(1, _REGISTER), *places)


def _tracked(key: int) -> bytes:
    return _expression("ct", _number(1, _REGISTER), _number(2, key))


def _fib(result: int, flags: int) -> bytes:
    return _expression("fib", _number(1, _REGISTER), _number(2, result), _number(3, flags))


def _compare(operator: int, value: bytes) -> bytes:
    operand = _nest(3, attribute(1, value))
    return _expression("cmp", _number(1, _REGISTER), _number(2, operator), operand)


def _verdict(code: int, chain: bytes = b"") -> bytes:
    verdict = _nest(2, _nest(2, _number(1, code), chain))
    return _expression("immediate", _number(1, _VERDICT_REGISTER), verdict)


# A rule is a sum of these: something to load, a test of it, perhaps more such pairs, and a verdict.
IN_INDEX, IN_NAME, OUT_NAME, _VERSION, PROTOCOL = map(_meta, (4, 6, 7, 15, 16))
MARK = _meta(3)
ICMP_TYPE, DESTINATION_PORT = _payload(2, 0, 1), _payload(2, 2, 2)
SOURCE_PORT, TCP_FLAGS = _payload(2, 0, 2), _payload(2, 13, 1)
STATE, DIRECTION, LABELS = map(_tracked, (0, 1, 13))
NAME_TOWARDS_SOURCE, NAME_TOWARDS_DESTINATION = _fib(2, 1), _fib(2, 2)
INDEX_TOWARDS_SOURCE = _fib(1, 1)
INDEX_IF_WAY_BACK = _fib(1, 1 | 8)  # 0 unless the route to the source leaves where it came in.
DESTINATION_TYPE = _fib(3, 2)
DROP, ACCEPT, RETURN = _verdict(0), _verdict(1), _verdict(-5)


def version(size: int) -> bytes:
    """The test that a packet has addresses of this size."""
    return _VERSION + equals(bytes([socket.AF_INET if size == 4 else socket.AF_INET6]))


def source(size: int) -> bytes:
    return _payload(1, 12 if size == 4 else 8, size)


def destination(size: int) -> bytes:
    return _payload(1, 16 if size == 4 else 24, size)


def name(interface: str) -> bytes:
    return os.fsencode(interface).ljust(_NAME_SIZE, b"\0")


def index(number: int) -> bytes:
    return struct.pack("I", number)


def equals(value: bytes) -> bytes:
    return _compare(0, value)


def differs(value: bytes) -> bytes:
    return _compare(1, value)


def between(least: bytes, most: bytes) -> bytes:
    return _compare(5, least) + _compare(3, most)


def masked(mask: bytes) -> bytes:
    registers = _number(1, _REGISTER), _number(2, _REGISTER), _number(3, len(mask))
    operands = _nest(4, attribute(1, mask)), _nest(5, attribute(1, bytes(len(mask))))
    return _expression("bitwise", *registers, *operands)


def count(counter: str) -> bytes:
    return _expression("objref", _number(1, _COUNTER), _text(2, counter))


def set_label(label: bytes) -> bytes:
    return _load(label) + _expression("ct", _number(2, 13), _number(4, _REGISTER))


def _load(value: bytes) -> bytes:
    return _expression("immediate", _number(1, _REGISTER), _nest(2, attribute(1, value)))


def within(set_name: str, *, negated: bool = False) -> bytes:
    return _expression("lookup", _text(1, set_name), _number(2, _REGISTER), _number(5, negated))


def set_mark(mark: int) -> bytes:
    return _load(index(mark)) + _expression("meta", _number(2, 3), _number(3, _REGISTER))


def jump(chain: str) -> bytes:
    return _verdict(-3, _text(2, chain))


class Hook(NamedTuple):
    number: int
    priority: int


class Table:
    """What a table is to hold. A set or a chain must be added before a rule that names it."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.messages: list[bytes] = []

    def add_names(self, set_name: str, interfaces: Iterable[str]) -> None:
        keys = [(name(interface), 0) for interface in sorted(interfaces)]
        self._add_set(set_name, _NAME_TYPE, _NAME_SIZE, attribute(13, _IN_HOST_ORDER), keys)

    def add_addresses(self, set_name: str, size: int, spans: Iterable[tuple[int, int]]) -> None:
        keys = [
            (edge.to_bytes(size), flags)
            for span in spans
            for edge, flags in zip(span, (0, _INTERVAL_END), strict=True)
            if edge < 1 << 8 * size
        ]
        self._add_set(set_name, _ADDRESS_TYPES[size], size, _number(3, _INTERVALS), keys)

    def add_hosts(self, set_name: str, size: int, addresses: Iterable[bytes]) -> None:
        self._add_set(set_name, _ADDRESS_TYPES[size], size, b"", [(one, 0) for one in addresses])

    def change_host(self, set_name: str, address: bytes, *, present: bool) -> None:
        """For `Nftables.amend`."""
        element = _nest(3, _nest(1, _nest(1, attribute(1, address))))
        self._add(_NEW_ELEMENTS if present else _DELETE_ELEMENTS, _text(2, set_name), element)

    def add_counter(self, counter: str) -> None:
        self._add(_NEW_OBJECT, _text(2, counter), _number(3, _COUNTER), _nest(4))

    def add_chain(self, chain: str, rules: Iterable[bytes], hook: Hook | None = None) -> None:
        base = b""
        if hook:
            base = _nest(4, _number(1, hook.number), _number(2, hook.priority)) + _text(7, "filter")
        self._add(_NEW_CHAIN, _text(3, chain), base)
        for rule in rules:
            self._add(_NEW_RULE, _text(2, chain), _nest(4, rule))

    def _add_set(
        self, set_name: str, kind: int, size: int, more: bytes, keys: list[tuple[bytes, int]]
    ) -> None:
        label, number = _text(2, set_name), _number(10, len(self.messages))
        self._add(_NEW_SET, label, _number(4, kind), _number(5, size), number, more)
        elements = [_nest(1, _nest(1, attribute(1, k)), _number(3, flags)) for k, flags in keys]
        for at in range(0, len(elements), _ELEMENTS_AT_ONCE):
            self._add(_NEW_ELEMENTS, label, _nest(3, *elements[at : at + _ELEMENTS_AT_ONCE]))

    def _add(self, kind: int, *parts: bytes) -> None:
        self.messages.append(_about(self._name, kind, NLM_F_CREATE | _APPEND, *parts))


class Nftables:
    """Each method raises OSError if the kernel refuses."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._socket, self.events = _open(), _open()
        enlarge_buffers(self._socket, BUFFER, _LARGEST_TABLE)
        try:
            self.events.bind((0, _EVENTS))
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        self._socket.close()
        self.events.close()

    def write(self, table: Table | None) -> None:
        """Replace the table, or remove it, in one step that no packet can fall into."""
        create = _about(self._name, _NEW_TABLE, NLM_F_CREATE)
        delete = _about(self._name, _DELETE_TABLE)
        self._commit([create, delete, *([create, *table.messages] if table else ())])

    def amend(self, changes: Table) -> None:
        self._commit(changes.messages)

    def packets(self, counter: str) -> int:
        question = _about(self._name, _GET_OBJECT, 0, _text(2, counter), _number(3, _COUNTER))
        ((_, content),) = ask(self._socket, question)
        return int.from_bytes(attributes(attributes(content[4:])[4])[2])

    def _commit(self, steps: list[bytes]) -> None:
        begin, end = (_message(kind, 0, 0, _SUBSYSTEM, b"") for kind in (_BEGIN, _END))
        ask(self._socket, b"".join([begin, *steps, end]))
        discard_events(self.events)  # These tell of our own change.

    def exists(self) -> bool:
        try:
            ask(self._socket, _about(self._name, _GET_TABLE))
        except FileNotFoundError:
            return False
        return True

    def was_touched(self) -> bool:
        """Read the waiting events, and tell whether another program may have changed the table."""
        ours = _text(1, self._name)
        try:
            for _ in range(_EVENTS_AT_ONCE):
                events = raw_messages(self.events.recv(BUFFER))
                if any(content.startswith(ours, 4) for _, content in events):
                    return True
        except OSError as error:
            return error.errno == errno.ENOBUFS
        return False


def _open() -> socket.socket:
    kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
    return socket.socket(socket.AF_NETLINK, kind, _NETLINK_NETFILTER)


def _about(table: str, kind: int, flags: int = 0, *parts: bytes) -> bytes:
    return _message(_SUBSYSTEM << 8 | kind, flags, _INET, 0, b"".join([_text(1, table), *parts]))


def _message(kind: int, flags: int, family: int, resource: int, attributes: bytes) -> bytes:
    return pack(kind, flags, struct.pack("!BxH", family, resource) + attributes)
