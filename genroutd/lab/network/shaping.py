"""Rate, loss and delay on the nodes' interfaces, set with tc."""

import functools
import subprocess
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from genroutd.errors import GenroutdError
from genroutd.lab import linux
from genroutd.lab.network import filters
from genroutd.lab.network.filters import Impairment
from genroutd.lab.network.relay import Relay, Tap

FRAME_BYTES = 1514
BURST_S = 0.004  # A token bucket must cover a late timer, or it carries less than its rate.
_RELAY_MARK = 0x6C000000


def tc(commands: Iterable[str]) -> None:
    """Run `commands` in this thread's namespace, all in one process."""
    script = "".join(f"{command}\n" for command in commands)
    if not script:
        return
    program = linux.find_program("tc")
    if program is None:
        raise GenroutdError("shaping a link needs tc: install iproute2")
    done = subprocess.run([program, "-batch", "-"], input=script, text=True, capture_output=True)
    if done.returncode:
        raise GenroutdError(f"tc failed: {' '.join(done.stderr.split())}")


@functools.cache
def has_netem() -> bool:
    """Try netem on the loopback interface of the supervisor's own namespace."""
    try:
        tc(["qdisc add dev lo root netem", "qdisc del dev lo root"])
    except GenroutdError:
        return False
    return True


def set_filter(interface: str, hook: str, program: filters.Program, action: str = "da") -> str:
    # Preference 1 runs before any filter that a router attaches.
    code = filters.as_text(program)
    return f"filter replace dev {interface} {hook} pref 1 handle 1 bpf bytecode {code} {action}"


@dataclass(frozen=True)
class Queue:
    """What an interface does to the frames that it sends. Delay here needs netem."""

    rate_bps: float = 0
    packets: int = 0
    delay_ms: float = 0
    control_first: bool = False

    def commands(self, interface: str) -> list[str]:
        commands = []
        parent = "root handle 1:"
        if self.delay_ms:
            commands.append(
                f"qdisc replace dev {interface} {parent} netem limit 100000"
                f" delay {round(self.delay_ms * 1000)}us"
            )
            parent = "parent 1:1 handle 2:"
        burst = max(2 * FRAME_BYTES, round(self.rate_bps / 8 * BURST_S))
        if self.rate_bps and self.control_first:
            commands += self._two_queues(f"dev {interface}", parent, burst)
        elif self.rate_bps:
            commands.append(
                f"qdisc replace dev {interface} {parent} tbf rate {round(self.rate_bps)}bit"
                f" burst {burst} limit {self.packets * FRAME_BYTES}"
            )
        return commands

    def _two_queues(self, device: str, parent: str, burst: int) -> list[str]:
        """Both classes borrow nearly all that they send, and the one for CS6 may borrow first."""
        root, rate = parent.split()[-1], round(self.rate_bps)
        shape = f"ceil {rate}bit burst {burst} cburst {burst} quantum {FRAME_BYTES}"
        return [
            f"qdisc add {device} {parent} htb default 3",
            f"class add {device} parent {root} classid {root}1 htb rate {rate}bit {shape}",
            *(
                f"class add {device} parent {root}1 classid {root}{number} htb"
                f" rate {rate // 100}bit {shape} prio {number}"
                for number in (2, 3)
            ),
            f"qdisc add {device} parent {root}3 bfifo limit {self.packets * FRAME_BYTES}",
            f"filter add {device} parent {root} protocol ipv6 u32"
            f" match ip6 priority 0xc0 0xfc flowid {root}2",
        ]

    @property
    def layers(self) -> tuple[bool, bool]:
        return bool(self.delay_ms), bool(self.rate_bps)


@dataclass
class Port:
    """One interface of a node, and what has been done to it. Call it inside its namespace."""

    interface: str
    sender: int  # The end of its MAC address.
    spare_discovery: bool = False
    _queue: Queue = field(default_factory=Queue)
    _impairments: Mapping[int | None, Impairment] = field(default_factory=dict)
    _tap: Tap | None = None

    def set_queue(self, queue: Queue) -> None:
        commands = queue.commands(self.interface)
        if commands == self._queue.commands(self.interface):
            return
        in_place = queue.layers == self._queue.layers and not queue.control_first
        if any(self._queue.layers) and not in_place:
            commands.insert(0, f"qdisc del dev {self.interface} root")
        tc(commands)
        self._queue = queue

    def impair(self, impairments: Mapping[int | None, Impairment], relay: Relay) -> None:
        """Lose and delay the frames that arrive, by their sender."""
        impairments = {sender: how for sender, how in impairments.items() if any(how)}
        if impairments == self._impairments:
            return
        name, mark = self.interface, _RELAY_MARK | self.sender >> 16
        hooks = f"qdisc replace dev {name} clsact"
        delays_ms = {sender: how.delay_ms for sender, how in impairments.items() if how.delay_ms}
        if delays_ms:
            turn_back = f"action mirred ingress redirect dev {name}"
            tc([hooks, set_filter(name, "egress", filters.delayed(mark, self.sender), turn_back)])
            self._tap = self._tap or relay.tap(name, mark)
            self._tap.delay({**self._tap.delays_ms, **delays_ms})
        program = filters.impaired(impairments, mark, self.spare_discovery)
        tc([hooks, set_filter(name, "ingress", program)])
        if self._tap:
            self._tap.delay(delays_ms)
        self._impairments = impairments
