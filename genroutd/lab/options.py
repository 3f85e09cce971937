"""What a caller may ask of a testbed."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from genroutd.errors import InputError

LINK_STATES = ("up", "down", "silent")
MAX_DELAY_MS = 60_000
RATE_LIMITS_BPS = (1e3, 1e12)
MAX_QUEUE_PACKETS = 1_000_000


def set_flag(key: str, value: object) -> str:
    """Return the daemon's flag for a setting. A JSON text, number or list is also a TOML one."""
    return f"--set={key}={json.dumps(value, ensure_ascii=False)}"


@dataclass(frozen=True)
class NodeOptions:
    """`arguments` follow the testbed's own. With `start` false the node is a bare host."""

    arguments: Sequence[str] = ()
    environment: Mapping[str, str] = field(default_factory=dict)
    start: bool = True


@dataclass(frozen=True)
class Router:
    """Another router than genroutd, as shell commands that run in each node.

    `start` stays in the foreground. `address` prints the node's IPv6 address; without it the
    testbed puts `{ip}` on the loopback interface. Both may use `{interfaces}`, `{state_dir}`,
    `{ip}`, `{name}` and `{index}`, which are replaced by quoted words.
    """

    start: str
    address: str | None = None


@dataclass(frozen=True, kw_only=True)
class LabOptions:
    """Without `detach`, the testbed is removed when the process that made it ends.

    With `spare_discovery`, a link's loss leaves IPv6 neighbour discovery alone. With `private`, the
    nodes are members of a private mesh. With `control_first`, CS6 goes ahead of the queue on links
    that have a rate, as on a Wi-Fi card. With `hidden_rates`, each link has a bridge that holds its
    queues, so that no node can see its rate.
    """

    name: str = "lab"
    settings: Mapping[str, Any] = field(default_factory=dict)
    arguments: Sequence[str] = ()
    environment: Mapping[str, str] = field(default_factory=dict)
    nodes: Mapping[str, NodeOptions] = field(default_factory=dict)
    router: Router | None = None
    radio: bool = False
    links_down: bool = False
    detach: bool = False
    spare_discovery: bool = False
    private: bool = False
    control_first: bool = False
    hidden_rates: bool = False
    hub: str = ""  # If given, the routers link with this one as peers, and not by their cables.


@dataclass(frozen=True)
class LinkChange:
    """What is None stays as it is. A rate of 0 is no limit. `loss` is from `a` to `b`."""

    a: str
    b: str
    state: str | None = None
    rate_bps: float | None = None
    queue_packets: int | None = None
    delay_ms: float | None = None
    loss: float | None = None
    loss_back: float | None = None

    def __post_init__(self) -> None:
        if self.a == self.b:
            raise InputError(f"a link needs two nodes, not {self.a!r} twice")
        if self.state is not None and self.state not in LINK_STATES:
            raise InputError(f"{self.state!r}: a link's state is one of {', '.join(LINK_STATES)}")
        self._check("rate in bit/s", self.rate_bps or None, *RATE_LIMITS_BPS)
        self._check("queue in packets", self.queue_packets, 1, MAX_QUEUE_PACKETS)
        self._check("delay in ms", self.delay_ms, 0, MAX_DELAY_MS)
        self._check("loss, as a share,", self.loss, 0, 1)
        self._check("loss, as a share,", self.loss_back, 0, 1)

    def _check(self, what: str, value: float | None, least: float, most: float) -> None:
        if value is not None and not (math.isfinite(value) and least <= value <= most):
            raise InputError(
                f"link {self.a!r} - {self.b!r}: the {what} must be from {least:g} to {most:g},"
                f" not {value:g}"
            )
