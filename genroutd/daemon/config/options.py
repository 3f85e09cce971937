"""What a daemon is told: the host's options, and the protocol's settings beside them."""

# `option` returns a dataclass field, not a shared default.
# ruff: noqa: RUF009

import contextlib
import dataclasses
import ipaddress
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from genroutd.core.base.prefixes import node_networks, parse_prefix
from genroutd.core.base.settings import MAX_COST, SettingError, Settings, suggestion
from genroutd.daemon.config.keys import read_keys
from genroutd.daemon.config.peer_address import parse_peer, split_port
from genroutd.daemon.config.route_rules import MAIN, MAX_RULES, parse_rule
from genroutd.daemon.control.client import default_socket
from genroutd.daemon.linux.netlink import METRIC, Place
from genroutd.daemon.state import CHANGED, JOINED
from genroutd.errors import InputError
from genroutd.tomlfile import ConfigFile
from genroutd.units import parse_rate
from genroutd.wire import CONTROL_PORT, DATA_PORT
from genroutd.wire.ip import MIN_MTU

if TYPE_CHECKING:
    from genroutd.core.members.authority import Membership
    from genroutd.core.members.certificate import Certificate

T = TypeVar("T")

MAX_ITEMS = 1024  # Of interfaces, peers or costs.
MAX_NAME = 63
MAX_CHECKS = 16
MAX_MTU = 9000
DNS_PORT = 7453
LEAST_RATE = 1200
_RETIRED = "repair"  # A stored config may have it. The scheme now decides that.
_MAX_INTERFACE_NAME = 15
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


class _Mistake(ValueError):
    def __init__(self, problem: str, item: object = None) -> None:
        super().__init__(problem)
        self.item = item  # The part of a list or table that is wrong, to find its line.


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or _CONTROL.search(value):
        raise _Mistake(f"must be text on one line, not {value!r:.60}", value)
    return value.strip()


def _texts(value: Any) -> list[str]:
    values = [value] if isinstance(value, str) else value
    if not isinstance(values, list | tuple):
        raise _Mistake(f"must be a list of texts, not {value!r:.60}")
    if len(values) > MAX_ITEMS:
        raise _Mistake(f"has more than {MAX_ITEMS} items")
    return [_text(item) for item in values]


def _interfaces(value: Any) -> tuple[str, ...]:
    patterns = _texts(value)
    for pattern in patterns:
        longest = 255 if set("*?[") & set(pattern) else _MAX_INTERFACE_NAME
        if set(" /:") & set(pattern) or len(pattern.encode()) > longest:
            raise _Mistake(f"{pattern!r:.60} cannot be the name of an interface", pattern)
    return tuple(dict.fromkeys(patterns))


def _ip(value: Any) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    text = _text(value)
    try:
        address = ipaddress.ip_address(text.removeprefix("[").removesuffix("]"))
    except ValueError:
        raise _Mistake(f"{text!r:.60} is not an IPv6 or IPv4 address", text) from None
    return getattr(address, "ipv4_mapped", None) or address


def _peers(value: Any) -> tuple[str, ...]:
    peers = []
    for text in _texts(value):
        try:
            peers.append(str(parse_peer(text)))
        except ValueError as error:
            raise _Mistake(str(error), text) from None
    return tuple(dict.fromkeys(peers))


def _number(least: int, most: int) -> Callable[[Any], int]:
    def check(value: Any) -> int:
        if type(value) is not int or not least <= value <= most:
            raise _Mistake(f"must be a whole number from {least} to {most}, not {value!r:.60}")
        return value

    return check


def _route_rules(value: Any) -> tuple[str, ...]:
    rules = _texts(value)
    if len(rules) > MAX_RULES:
        raise _Mistake(f"has more than {MAX_RULES} rules")
    for rule in rules:
        try:
            parse_rule(rule)
        except ValueError as error:
            raise _Mistake(str(error), rule) from None
    return tuple(rules)


def _route_table(value: Any) -> int:
    if value == MAIN + 1:
        raise _Mistake("must not be the kernel's local table")
    return _number(1, 2**32 - 1)(MAIN if value == "main" else value)


def split_target(text: str) -> tuple[str, int | None]:
    """Read ADDRESS, IPV4:PORT or [IPV6]:PORT."""
    try:
        host, port = split_port(text)
    except ValueError as error:
        raise _Mistake(str(error), text) from None
    return str(_ip(host)), port


def _targets(value: Any) -> tuple[str, ...]:
    targets = tuple(dict.fromkeys(_texts(value)))
    if len(targets) > MAX_CHECKS:
        raise _Mistake(f"has more than {MAX_CHECKS} addresses")
    for target in targets:
        if "%" in split_target(target)[0]:
            raise _Mistake(f"{target:.60} is not beyond a link", target)
    return targets


def _by_interface(key: str, check: Callable[[Any], T]) -> Callable[[Any], dict[str, T]]:
    def check_table(value: Any) -> dict[str, T]:
        if not isinstance(value, Mapping) or len(value) > MAX_ITEMS:
            raise _Mistake(f"must be a table of at most {MAX_ITEMS} interfaces and their {key}s")
        checked = {}
        for pattern, given in value.items():
            if normal_key(pattern) in keys():
                raise _Mistake(f"{pattern} is inside the [{key}] table; move it above", pattern)
            if isinstance(given, Mapping):
                raise _Mistake(f"{pattern:.60}: put a name that has a dot in quotes", pattern)
            try:
                checked[pattern] = check(given)
            except (_Mistake, InputError) as mistake:
                raise _Mistake(f"{pattern:.60} {mistake}", pattern) from None
        return checked

    return check_table


def _rate(value: Any) -> float:
    if (rate := parse_rate(value)) < LEAST_RATE:  # Most likely, its unit has been left out.
        raise _Mistake(f'must be {LEAST_RATE} bit/s or more, as in "20mbit", not {value!r:.60}')
    return rate


def _of_interface(table: Mapping[str, T], interface: str) -> T | None:
    """Return the value for the exact name, or else that of the first glob to match."""
    globbed = (value for glob, value in table.items() if fnmatchcase(interface, glob))
    return table.get(interface) or next(globbed, None)


def _name(value: Any) -> str:
    name = "" if value == "" else _text(value)
    if len(name.encode()) > MAX_NAME:
        raise _Mistake(f"must be at most {MAX_NAME} bytes")
    return name


def _loopback(value: Any) -> str:
    if not (address := _ip(value)).is_loopback:
        raise _Mistake("must be a loopback address, since the answers are for this host alone")
    return str(address)


def _domain(value: Any) -> str:
    domain = _text(value).lower().strip(".")
    if len(domain) > MAX_NAME or not re.fullmatch(r"[a-z0-9-]+(\.[a-z0-9-]+)*", domain):
        raise _Mistake(f"must be a domain of up to {MAX_NAME} letters, digits, hyphens and dots")
    return domain


def _position(value: Any) -> str:
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    if not text:
        return ""
    with contextlib.suppress(ValueError):
        latitude, longitude = map(float, text.split(","))
        if abs(latitude) <= 90 and abs(longitude) <= 180:
            return f"{latitude},{longitude}"
    raise _Mistake(f'must be latitude and longitude in degrees, as "51.34,12.37", not {text!r:.60}')


def _secret(value: Any) -> str:
    if not isinstance(value, str):
        raise _Mistake("must be text")
    return value


def _path(value: Any) -> Path:
    return value if isinstance(value, Path) else Path(_text(value))


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise _Mistake(f"must be true or false, not {value!r:.60}")
    return value


def _tun(value: Any) -> str:
    choices = ("auto", "require", "off")
    word = _text(value).lower()
    if word not in choices:
        raise _Mistake(f"must be auto, require or off, not {word!r:.60}{suggestion(word, choices)}")
    return word


def option(
    default: Callable[[], T], check: Callable[[Any], T], meaning: str, *, live: bool = True
) -> T:
    """Declare an option. One that is not `live` changes only with a restart."""
    notes = {"check": check, "meaning": meaning, "live": live}
    is_open = check is not _secret
    return dataclasses.field(default_factory=default, metadata=notes, repr=is_open, compare=is_open)


@dataclass(frozen=True, kw_only=True)
class Config:
    interfaces: tuple[str, ...] = option(tuple, _interfaces, "mesh interfaces: names or globs")
    peers: tuple[str, ...] = option(tuple, _peers, "nodes to dial over UDP, as HOST or HOST:PORT")
    accept_peers: bool = option(bool, _flag, "take any peer that dials us and has the mesh's key")
    peer_port: int = option(
        lambda: CONTROL_PORT,
        _number(1, 65535),
        "the one port of all peers, for UDP and for TLS",
        live=False,
    )
    cost: dict[str, int] = option(
        dict,
        _by_interface("cost", _number(1, MAX_COST)),
        "costs by hand, by interface; a good link is 10",
    )
    rate: dict[str, float] = option(
        dict,
        _by_interface("rate", _rate),
        "rates by interface, as 20mbit, where the host cannot tell",
    )
    key_file: Path | None = option(lambda: None, _path, "file that holds the mesh's shared key")
    member_file: Path | None = option(
        lambda: None, _path, "file that makes this node a member of a private mesh"
    )
    member_key_file: Path | None = option(
        lambda: None, _path, "its secret, if the node made its own key"
    )
    join: str = option(str, _secret, "an invitation; the membership is then kept in state_dir")
    open: bool = option(bool, _flag, "run with no key or membership: anyone on a link may join")
    clear_peers: bool = option(
        bool, _flag, "link to peers outside a private mesh, with payloads in the clear"
    )
    name: str = option(
        str, _name, "by which others find it; the host's first label if empty", live=False
    )
    position: str = option(str, _position, "latitude and longitude for the map, as 51.34,12.37")
    mapped: bool = option(lambda: True, _flag, "describe this node to `genroutd map` on others")
    state_dir: Path = option(
        lambda: Path("/var/lib/genroutd"), _path, "where the node's identity lives", live=False
    )
    socket: Path = option(default_socket, _path, "the control socket", live=False)
    tun: str = option(
        lambda: "auto", _tun, "make gen0: require, off, or auto (if it can be had)", live=False
    )
    mtu: int = option(lambda: MIN_MTU, _number(MIN_MTU, MAX_MTU), "of gen0")
    offloads: bool = option(lambda: True, _flag, "batch packets with TSO, GSO and GRO", live=False)
    kernel_path: bool = option(lambda: True, _flag, "forward transit with eBPF", live=False)
    metrics_port: int = option(int, _number(0, 65535), "TCP port for Prometheus; 0 for none")
    metrics_address: str = option(
        lambda: "127.0.0.1", lambda value: str(_ip(value)), "address that the metrics listen on"
    )
    dns_domain: str = option(lambda: "mesh", _domain, "domain under which nodes have their names")
    dns_address: str = option(lambda: "127.0.0.1", _loopback, "loopback address that answers DNS")
    dns_port: int = option(lambda: DNS_PORT, _number(0, 65535), "its UDP and TCP port; 0 for none")
    withdraw: bool = option(
        lambda: True, _flag, "withdraw an announced prefix while the host has no route to it"
    )
    uplink_check: tuple[str, ...] = option(
        tuple, _targets, "withdraw a prefix while these addresses in it do not answer"
    )
    redistribute: tuple[str, ...] = option(
        tuple, _route_rules, 'kernel routes to announce, as "proto bird within 10.0.0.0/8"'
    )
    echo_guard: bool = option(
        lambda: True, _flag, "redistribute no route that may have come from the mesh"
    )
    route_table: int = option(lambda: MAIN, _route_table, "table for routes from the mesh")
    route_metric: int = option(
        int, _number(0, 2**32 - 1), "their metric; 0 for 2048, and behind any of the host's own"
    )
    settings: Settings = dataclasses.field(default_factory=Settings)
    membership: "Membership | None" = dataclasses.field(default=None, repr=False)
    _key_place: str = dataclasses.field(default="", compare=False, repr=False)

    def read_keys(self) -> tuple[bytes, ...]:
        """A member signs with the old key while nodes that have no other are left."""
        try:
            keys = read_keys(self.key_file)
        except InputError as error:
            raise InputError(f"{self._key_place}{error}") from None
        own = (self.membership.shared_key,) if self.membership else ()
        return keys + own if self.settings.transitional else own + keys

    @property
    def has_links(self) -> bool:
        return bool(self.interfaces or self.has_peers)

    @property
    def has_peers(self) -> bool:
        return bool(self.peers or self.accept_peers)

    @property
    def route_place(self) -> Place:
        return Place(self.route_table, self.route_metric or METRIC)

    @property
    def takes_exit(self) -> bool:
        """Whether a default route from the mesh comes before the host's own, by our rules."""
        in_front = self.route_table == MAIN and self.route_metric < METRIC
        return bool(self.membership and (self.settings.exit or in_front))

    def certified_by(self, member: "Certificate") -> "Config":
        settings = self.settings.updated({"ipv4": member.ipv4})
        return dataclasses.replace(self, name=member.name, settings=settings)

    def uses(self, interface: str) -> bool:
        return any(fnmatchcase(interface, pattern) for pattern in self.interfaces)

    def cost_of(self, interface: str) -> int | None:
        return _of_interface(self.cost, interface)

    def rate_of(self, interface: str) -> float | None:
        return _of_interface(self.rate, interface)

    def flat(self) -> dict[str, Any]:
        """Return every key's value, as JSON can hold it."""
        values = dataclasses.asdict(self)
        values |= values.pop("settings")
        del values["_key_place"], values["membership"]
        values["join"] = "(secret)" if self.join else ""
        return {key: str(v) if isinstance(v, Path) else v for key, v in values.items()}

    def needs_restart(self, new: "Config") -> list[str]:
        """Return the keys that differ in `new` and cannot change under a running daemon."""
        fixed = [key for key, field in OPTIONS.items() if not field.metadata["live"]]
        before, after = self.flat(), new.flat()
        fixed = [key for key in fixed if key != "name" or not self.membership]
        fixed.append(source := "member_file" if new.member_file or not new.join else "join")
        for values, config in (before, self), (after, new):
            member = config.membership
            values[source] = member and (member.shared_key, member.certificate.node)
            if member and not config.member_file:  # Only a start stores a new one.
                values[source] = member.signed
        return [key for key in (*fixed, *self.settings.shared()) if before[key] != after[key]]


OPTIONS = {field.name: field for field in dataclasses.fields(Config) if field.metadata}


def keys() -> list[str]:
    return [*OPTIONS, *(field.name for field in dataclasses.fields(Settings))]


def normal_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def load_config(
    path: Path | None,
    overrides: Mapping[str, Any] | None = None,
    *,
    of_host: bool = False,
    will_join: bool = False,
) -> Config:
    """Return the config of the file at `path`, if any, with `overrides` taking precedence.

    `of_host` adds what the state directory has of the node's membership. With `will_join`, it is
    yet to be given one.
    """
    file = ConfigFile.read(path) if path else None
    return build_config(file, overrides or {}, of_host=of_host, will_join=will_join)


def build_config(
    file: ConfigFile | None,
    overrides: Mapping[str, Any],
    *,
    of_host: bool = False,
    will_join: bool = False,
) -> Config:
    options: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    spelled: dict[str, str] = {}

    def refusal(key: str, problem: object, item: object = None) -> InputError:
        in_file = file and key in spelled and key not in overrides
        place = f"{file.place(spelled[key], item)}: " if file and in_file else ""
        return InputError(f"{place}{spelled.get(key, key):.60}: {problem}")

    values = {}
    for written, value in file.values.items() if file else ():
        key = normal_key(written)
        spelled[key] = written
        if key in values:
            raise refusal(key, "is given twice")
        if key != _RETIRED:
            values[key] = value

    for key, value in (values | dict(overrides)).items():
        if key in OPTIONS:
            try:
                options[key] = OPTIONS[key].metadata["check"](value)
            except _Mistake as mistake:
                raise refusal(key, mistake, mistake.item) from None
            if file and isinstance(options[key], Path) and key not in overrides:
                options[key] = file.path.parent / options[key]
        elif key in keys():
            settings[key] = value
        else:
            hint = "; write keys with no table" if isinstance(value, dict) else ""
            raise refusal(key, f"no such key{suggestion(key[:60], keys()) or hint}")
    if file and "key_file" in spelled and "key_file" not in overrides:
        options["_key_place"] = str(refusal("key_file", ""))
    try:
        config = Config(**options, settings=Settings().updated(settings))
        has_joined = of_host and os.path.lexists(config.state_dir / JOINED)
        if config.member_file or config.join or has_joined:
            config = _as_member(config, settings, of_host)
    except SettingError as error:
        raise refusal(error.key, error.problem) from None
    mesh = ipaddress.IPv6Network(config.settings.prefix)
    for peer in config.peers:
        host, _, is_name = parse_peer(peer)
        if not is_name and ipaddress.ip_address(host) in mesh:
            raise refusal("peers", f"{peer} is inside the mesh, so cannot carry a link of it", peer)
    is_member = config.membership or will_join
    if config.accept_peers and not (config.key_file or is_member):
        raise refusal("accept_peers", "would let anyone in; `genroutd keygen` makes a key_file")
    if config.member_key_file and not config.member_file:
        raise refusal("member_key_file", "needs a member_file, with the key's certificate")
    if config.settings.transitional and not (config.membership and config.key_file):
        raise refusal("transitional", "needs a member_file, and the key_file that the mesh has had")
    if config.settings.allow and (config.settings.transitional or not is_member):
        raise refusal("allow", "only in a private mesh, with no `transitional`, are groups proven")
    if config.peer_port == DATA_PORT:
        raise refusal("peer_port", f"{DATA_PORT} is the data port of the interfaces")
    announced = list(map(parse_prefix, config.settings.announce))
    for target in config.uplink_check:
        if not any(p.covers(parse_prefix(split_target(target)[0])) for p in announced):
            raise refusal("uplink_check", f"{target} lies in no prefix of announce", target)
    return config


def _as_member(config: Config, given: Mapping[str, Any], of_host: bool) -> Config:
    """Take what the membership says. The config may only repeat that."""
    from genroutd.daemon.members.invitation import membership_in
    from genroutd.daemon.members.member_file import read_member_file, with_secret

    if config.member_file and config.join:
        raise SettingError("join", "a node has an invitation or a member_file, and not both")
    try:
        if config.member_file:
            file = read_member_file(config.member_file)
            membership = with_secret(file, config.member_file, config.member_key_file)
        else:
            file = membership_in(config.state_dir, config.join)
            membership = file.membership
        hubs = _peers(membership.hubs)
    except (InputError, _Mistake) as error:
        raise SettingError("member_file" if config.member_file else "join", str(error)) from None
    member, source = file.certificate, config.member_file or "the invitation"
    if "prefix" in given and config.settings.prefix != file.prefix:
        raise SettingError("prefix", f"{source} gives this node {file.prefix!r}")
    # The mesh may have brought other rights since, and that must not keep the node from starting.
    if not (of_host and os.path.lexists(config.state_dir / f"{CHANGED}.json")):
        _check_rights(config, member, file.prefix, str(source))
    config = dataclasses.replace(
        config,
        peers=tuple(dict.fromkeys([*config.peers, *hubs])),
        settings=config.settings.updated({"prefix": file.prefix}),
        membership=membership,
    )
    return config.certified_by(member)


def _check_rights(config: Config, member: "Certificate", mesh: str, source: str) -> None:
    for key, ours, theirs in (
        ("name", config.name.casefold(), member.name.casefold()),
        ("ipv4", config.settings.ipv4, member.ipv4),
    ):
        if ours and ours != theirs:
            raise SettingError(key, f"{source} gives this node {theirs or 'none'!r}")
    for key in "announce", "anycast":
        for text in getattr(config.settings, key):
            if not member.may_announce(parse_prefix(text), node_networks(mesh, member.ipv4)):
                advice = f"`genroutd members set --{key}` does"
                raise SettingError(key, f"{source} does not give this node {text}; {advice}")
