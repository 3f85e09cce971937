"""What all the parts of one router share: who it is, what time it is, and its outputs."""

from collections import Counter
from collections.abc import Callable
from ipaddress import IPv6Address, IPv6Network
from random import Random

from genroutd.core.base.outputs import Log, Output
from genroutd.core.base.own_rules import own_rules
from genroutd.core.base.settings import Settings
from genroutd.core.base.timers import Timer, Timers
from genroutd.wire.control import MAX_NAME

RULE = "rule"  # The topic in the log.


class Node:
    def __init__(
        self,
        node_id: int,
        name: str,
        settings: Settings,
        rng: Random,
        now: float,
        *,
        member: bool = False,
    ):
        self.id = node_id
        self.member = member  # Of a private mesh.
        self.name = name[:MAX_NAME]
        self.configure(settings)
        self.rng = rng
        self.now = self.started_at = now
        self.aside = False  # It leaves its membership to a node that had it first.
        self.boot = rng.getrandbits(32)  # Tells this run from earlier ones, and from a clone.
        self.prefix = IPv6Network(settings.prefix).network_address.packed[:8]
        self.ip = self.ip_of(node_id)
        self.timers = Timers()
        self.counters: Counter[str] = Counter()
        self.outputs: list[Output] = []

    def set_time(self, now: float) -> None:
        """Each call from outside the core begins with this."""
        self.now = now

    def configure(self, settings: Settings) -> None:
        self.own_rules = own_rules(settings)
        self.settings = settings

    def rule_failed(self, key: str, error: Exception) -> None:
        """The built-in rule serves in its place, so a daemon goes on."""
        self.counters["rule_failed"] += 1
        self.log(RULE, f"{key}: {getattr(self.settings, key)} failed: {error!r:.200}", warning=True)

    def take_outputs(self) -> list[Output]:
        outputs, self.outputs = self.outputs, []
        return outputs

    def timer(self, action: Callable[[], None]) -> Timer:
        return Timer(self.timers, action)

    def ip_of(self, node_id: int) -> IPv6Address:
        return IPv6Address(self.prefix + node_id.to_bytes(8))

    def id_of(self, packed_ip: bytes) -> int | None:
        """Return the node that an address names, or None if it lies outside the mesh's prefix."""
        if len(packed_ip) == 16 and packed_ip.startswith(self.prefix):
            return int.from_bytes(packed_ip[8:])
        return None

    def log(self, topic: str, text: str, *, warning: bool = False) -> None:
        self.outputs.append(Log(warning, topic, text))
