"""What a node says of itself and its links. docs/protocol.md has the fields."""

import contextlib
from collections.abc import Iterable, Sequence
from enum import IntFlag
from math import inf
from typing import Any, NamedTuple

from genroutd import __version__
from genroutd.core.base.identity import digest, is_valid_id
from genroutd.core.describe import packed_address
from genroutd.core.neighbours.link import Link
from genroutd.core.services.questions import Values
from genroutd.daemon.daemon import Daemon
from genroutd.daemon.services.doctor.finding import OK, PROBLEM, WARNING, Finding
from genroutd.wire import WireError
from genroutd.wire.control import fields

MAX_PREFIXES, MAX_FINDINGS, MAX_TEXT = 256, 32, 400
LINKS_A_LIST = 1000  # An array on the wire has at most 1,024 items.
_MICRO = 1_000_000


class Trait(IntFlag):
    SUSPECT = 1
    BLOCKED = 2
    NARROW = 4
    FULL = 8
    SPARE = 16
    DIRECT = 32
    PEER = 64
    OLD = 128  # The neighbour runs release 0.2.


class LinkEnd(NamedTuple):
    """One end's view of a link. Losses are in millionths, and a rate of 0 is not known."""

    neighbour: int
    name: str
    label: bytes  # The same at both ends, and another on a parallel link.
    traits: int
    cost: int
    reverse_cost: int
    loss: int
    reverse_loss: int
    delay_us: int
    rate_bps: int
    load_bps: int


class Description(NamedTuple):
    facts: dict[str, Any]
    links: list[LinkEnd]
    neighbours: list[int]


def decline(daemon: Daemon) -> Values:
    """The asker must still find the nodes behind this one."""
    return False, _in_lists([link.neighbour.id for link in _links(daemon)])


def describe(daemon: Daemon, findings: Iterable[Finding]) -> Values:
    router, view = daemon.router, daemon.router.views.current
    troubles = sorted((f for f in findings if f.level != OK), key=lambda f: f.level != PROBLEM)
    return (
        True,
        _in_lists([_end_of(link) for link in _links(daemon)]),
        router.node.name,
        __version__,
        daemon.config.position,
        daemon.config.settings.ipv4,
        sorted(map(str, router.prefixes.routes.own))[:MAX_PREFIXES],
        router.converged,
        (*view.label, view.own) if view else (),
        [(f.level == PROBLEM, f.subject, f.text[:MAX_TEXT]) for f in troubles[:MAX_FINDINGS]],
    )


def _links(daemon: Daemon) -> list[Link]:
    return [link for link in daemon.router.links.ready if not link.theirs.aside]


def _in_lists(items: Sequence[object]) -> list[Sequence[object]]:
    return [items[at : at + LINKS_A_LIST] for at in range(0, len(items), LINKS_A_LIST)]


def _end_of(link: Link) -> LinkEnd:
    meter, gauge = link.meter, link.gauge
    has = (
        *(link.suspect, link.blocked, link.narrow and not link.to_peer, gauge.full),
        *(link.spare, link.shortcut, link.to_peer, not link.channel.is_modern),
    )
    return LinkEnd(
        link.neighbour.id,
        link.name,
        digest((link.cookie ^ link.their_cookie).to_bytes(8), 4),
        sum(trait for trait, so in zip(Trait, has, strict=True) if so),
        link.ours.cost,
        link.theirs.cost,
        round(meter.loss_out * _MICRO),
        round(meter.inward.held * _MICRO),
        round(meter.least_delay * _MICRO),
        round(gauge.rate.bps) if gauge.rate.bps < inf else 0,
        round(gauge.load),
    )


def read(daemon: Daemon, values: Values) -> Description:
    """Raise `WireError` if it is no description."""
    described, lists = fields(values, (bool, tuple), 0)
    items = [item for one in _all_of(tuple, lists) for item in one]
    if not described:
        return Description({"state": "declined"}, [], _nodes(_all_of(int, tuple(items))))
    types = tuple(LinkEnd.__annotations__.values())
    links = [LinkEnd(*fields(item, types, 0)) for item in items]
    if any(max(link.loss, link.reverse_loss) > _MICRO for link in links):
        raise WireError("a loss out of range")
    name, version, position, ipv4, prefixes, converged, view, findings = fields(
        values, (str, str, str, str, tuple, bool, tuple, tuple), 2
    )
    facts = {
        "state": "answered",
        "name": name[:MAX_TEXT],
        "version": version[:MAX_TEXT],
        "position": _position(position),
        "ipv4": ipv4[:MAX_TEXT] or None,
        "prefixes": list(_all_of(str, prefixes)),
        "converged": converged,
        "view": _view(daemon, view) if view else None,
        "findings": [_finding(one)._asdict() for one in findings[:MAX_FINDINGS]],
    }
    return Description(facts, links, _nodes(link.neighbour for link in links))


def _all_of(kind: type, values: Values) -> Values:
    return fields(values, (kind,) * len(values), 0)


def _nodes(identities: Iterable[int]) -> list[int]:
    if not all(map(is_valid_id, listed := list(identities))):
        raise WireError("not a node")
    return listed


def _position(text: str) -> list[float] | None:
    with contextlib.suppress(ValueError):
        latitude, longitude = map(float, text.split(","))
        if abs(latitude) <= 90 and abs(longitude) <= 180:
            return [latitude, longitude]
    return None


def _view(daemon: Daemon, values: Values) -> dict[str, Any]:
    epoch, tag, address = fields(values, (int, int, tuple), 0)
    packed = packed_address(daemon.router.scheme.decode_address(address))
    return {"epoch": epoch, "epoch_tag": tag, "packed": packed}


def _finding(values: object) -> Finding:
    is_problem, subject, text = fields(values, (bool, str, str), 0)
    return Finding(PROBLEM if is_problem else WARNING, subject[:MAX_TEXT], text[:MAX_TEXT])
