"""Every setting of the protocol, with its default, its limits and its meaning."""

import dataclasses
import ipaddress
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from genroutd.core.base import rules
from genroutd.core.base.access_rules import access_rules
from genroutd.core.base.prefixes import checked_ipv4, checked_list
from genroutd.errors import InputError

T = TypeVar("T")

HOP = 10  # The cost of a good link.
MAX_COST = 60_000
# Costs that mean "only if there is no other way" are multiples of this, and a measured cost is
# less, so that they can be told apart again.
SHUNNED = 2000
SCHEMES = "lineage", "drift"
BUILT_IN = "builtin"


class SettingError(InputError):
    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}")
        self.key = key
        self.problem = problem

    def __reduce__(self) -> tuple[Any, ...]:
        return SettingError, (self.key, self.problem)


def setting(
    default: T,
    meaning: str,
    *,
    limits: tuple[float, float] | None = None,
    choices: tuple[str, ...] = (),
    shared: bool = False,
) -> T:
    """Declare a setting. A `shared` one must be the same on every node of a mesh. One that acts
    under one scheme alone has that at the start of its `meaning`."""
    scheme = next((one for one in SCHEMES if meaning.startswith(f"{one}:")), None)
    notes = {"meaning": meaning, "limits": limits, "choices": choices, "shared": shared}
    notes["scheme"] = scheme
    return dataclasses.field(default=default, metadata=notes)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of one router. docs/reference.md describes each."""

    scheme: str = setting("lineage", "address scheme", choices=SCHEMES, shared=True)
    prefix: str = setting(
        "fd67:656e:726f:7574::/64", "the /64 that holds every node's IPv6 address", shared=True
    )

    chromosomes: int = setting(
        16, "lineage: chromosomes in an address", limits=(1, 32), shared=True
    )
    carried: int = setting(4, "lineage: most chromosomes in a packet", limits=(1, 32))
    link_cost: str = setting(BUILT_IN, "lineage: your own cost of a link, as module:function")
    next_hop: str = setting(BUILT_IN, "lineage: your own choice of next hop, as module:function")

    address_length: int = setting(100, "drift: digits in an address", limits=(1, 1024), shared=True)
    base: int = setting(32, "drift: values of a digit", limits=(2, 256), shared=True)
    gene_length: int = setting(7, "drift: digits in a gene", limits=(1, 63))
    gene_count: float = setting(6.0, "drift: genes sent to each neighbour", limits=(0, 1000))
    distribution: float = setting(
        0.5, "drift: chance that a gene is passed on, not sent back", limits=(0, 1)
    )
    evaluation: str = setting(
        "similarity", "drift: evaluation function, a name or module:function", shared=True
    )

    hello_interval: float = setting(20.0, "seconds between hellos when idle", limits=(0.05, 600))
    hold_down: float = setting(
        0.05, "drift: least seconds from a change to an epoch", limits=(0, 3600)
    )
    epoch_period: float = setting(
        0.0, "seconds between epochs when nothing changes; 0 for never", limits=(0, 1e7)
    )
    epochs_kept: int = setting(4, "drift: epochs whose addresses a node keeps (K)", limits=(2, 16))
    reflect_traffic: bool = setting(
        True, "let rate, delay and loss set a link's cost, and spread load"
    )
    permanent: bool = setting(False, "keep a permanent address, as a gateway should")
    roaming: bool = setting(False, "move by pattern: cause no epoch and carry no transit")

    transitional: bool = setting(False, "a member still takes shared-key nodes, in the clear")

    ipv4: str = setting("", "this node's IPv4 address and the nodes' network, as 10.44.0.7/16")
    announce: tuple[str, ...] = setting((), "prefixes that this node is a gateway to")
    anycast: tuple[str, ...] = setting((), "anycast addresses that this node answers for")
    accept_default: bool = setting(False, "take a default route that a gateway announces")
    exit: str = setting("", "take the default route of the member with this name, and of no other")
    accept_prefixes: tuple[str, ...] = setting((), "take only prefixes within these; all if empty")
    deny_prefixes: tuple[str, ...] = setting((), "take no prefix within these")

    transit: bool = setting(True, "carry packets for other nodes")
    transit_cost: int = setting(
        0,
        "added to the cost of each link: above 0 repels transit, below attracts it",
        limits=(rules.LEAST_EXTRA, rules.MOST_EXTRA),
    )
    pair_transit: tuple[str, ...] = setting(
        (), 'transit between two neighbours, as "X Y refuse" or "X Y COST"'
    )
    genes_produced: float = setting(1.0, "share of the usual genes to produce", limits=(0, 10))
    genes_applied: float = setting(1.0, "share of others' genes to apply", limits=(0, 1))
    pricing: bool = setting(False, "charge for transit, and pay for it")
    settle_interval: float = setting(
        2.0, "seconds between bills, and between saves of the ledger", limits=(0.05, 30)
    )
    battery: str = setting("", "where to read the battery: auto, or a power supply's name or path")
    battery_interval: float = setting(
        30.0, "seconds between readings, and between the epochs they cause", limits=(0.05, 3600)
    )
    power_cost: tuple[str, ...] = setting((), 'power costs of links, as "NEIGHBOUR COST"')
    allow: tuple[str, ...] = setting(
        (), "admit a group or member, as admins:tcp/22; with any, all else is refused"
    )
    direct_links: bool = setting(True, "link directly with the members that a hub carries us to")
    spare: tuple[str, ...] = setting(
        (), "links that carry only what has no other way: interfaces or neighbours"
    )
    backbone: str = setting(
        "off", "elect a backbone, or also keep transit on it", choices=("off", "elect", "transit")
    )

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))
        try:
            network = ipaddress.IPv6Network(self.prefix)
        except ValueError as error:
            raise SettingError("prefix", f"not an IPv6 prefix: {error}") from None
        if network.prefixlen != 64 or network.is_multicast or network.is_link_local:
            raise SettingError("prefix", f"must be a unicast /64, not {self.prefix}")
        object.__setattr__(self, "prefix", str(network))
        try:
            object.__setattr__(self, "ipv4", checked_ipv4(self.ipv4) if self.ipv4 else "")
        except ValueError as error:
            raise SettingError("ipv4", str(error)) from None
        for key in ("announce", "anycast", "accept_prefixes", "deny_prefixes"):
            try:
                object.__setattr__(self, key, checked_list(key, getattr(self, key), self.prefix))
            except ValueError as error:
                raise SettingError(key, str(error)) from None
        readers = ("pair_transit", rules.pair_rules), ("power_cost", rules.link_rules)
        for key, read in *readers, ("allow", access_rules):
            try:
                read(getattr(self, key))
            except ValueError as error:
                raise SettingError(key, str(error)) from None
        if len(self.spare) > rules.MAX_RULES:
            raise SettingError("spare", f"the limit is {rules.MAX_RULES} entries")
        if self.gene_length > self.address_length:
            raise SettingError("gene_length", "must not be more than address_length")

    def updated(self, values: Mapping[str, Any]) -> "Settings":
        """Return these settings with `values` applied, or raise `SettingError`."""
        names = [field.name for field in dataclasses.fields(self)]
        for key in values:
            if key not in names:
                raise SettingError(key, "no such setting" + suggestion(key, names))
        return dataclasses.replace(self, **values)

    def changed(self) -> list[str]:
        """Return the keys that are not at their defaults."""
        return [f.name for f in dataclasses.fields(self) if getattr(self, f.name) != f.default]

    def shared(self) -> dict[str, Any]:
        """Return the settings that neighbours must agree on."""
        fields = dataclasses.fields(self)
        return {f.name: getattr(self, f.name) for f in fields if f.metadata["shared"]}


def refuse_idle(keys: Iterable[str], schemes: Collection[str]) -> None:
    """A study of a setting that does nothing would look like a result."""
    acts_under = {field.name: field.metadata["scheme"] for field in dataclasses.fields(Settings)}
    for key in keys:
        if (scheme := acts_under.get(key)) and scheme not in schemes:
            raise SettingError(key, f"does nothing under {', '.join(schemes)}; it is for {scheme}")


def suggestion(word: str, known: "list[str] | tuple[str, ...]") -> str:
    import difflib  # A router that is told nothing wrong does without it.

    near = difflib.get_close_matches(word.lower(), known, n=1)
    return f"; did you mean {near[0]}?" if near else ""


_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    tuple: "a list of texts",
}


def _checked(field: "dataclasses.Field[Any]", value: Any) -> Any:
    """Return `value` in the type of the field's default, or raise `SettingError`."""
    kind: Any = type(field.default)
    if kind is float and type(value) is int and abs(value) < 2**63:
        value = float(value)
    elif kind is tuple and type(value) is list:
        value = tuple(value)
    if type(value) is not kind or (kind is tuple and any(type(v) is not str for v in value)):
        raise SettingError(field.name, f"must be {_KINDS[kind]}, not {value!r:.60}")
    limits, choices = field.metadata["limits"], field.metadata["choices"]
    if limits and not limits[0] <= value <= limits[1]:
        raise SettingError(field.name, f"must be from {limits[0]:g} to {limits[1]:g}, not {value}")
    if choices and (value := value.lower()) not in choices:
        problem = f"must be {' or '.join(choices)}, not {value!r:.60}"
        raise SettingError(field.name, problem + suggestion(value, choices))
    return value
