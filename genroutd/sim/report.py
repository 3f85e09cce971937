"""What a simulation found. docs/api.md defines each figure."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

DIGITS = 6


@dataclass(frozen=True, kw_only=True)
class PacketRecord:
    """One test packet. Delays are those of the links crossed, with no time spent in queues."""

    source: str
    target: str
    delivered: bool
    path: tuple[str, ...]
    greedy: bool
    sent_s: float
    shortest_hops: int
    delay_ms: float
    shortest_delay_ms: float
    header_bytes: int


@dataclass(frozen=True, kw_only=True)
class Report:
    """A figure is None where there was nothing to measure, as with no pairs."""

    scheme: str
    seed: int
    nodes: int
    links: int
    pairs: int
    delivered: float | None
    delivered_greedy: float | None
    stretch: float | None
    stretch_p99: float | None
    stretch_worst: float | None
    delay_stretch: float | None
    delay_stretch_p99: float | None
    delay_stretch_worst: float | None
    header_bytes: float | None
    header_worst_bytes: int | None
    convergence_s: float
    control_bytes: int
    link_control_bytes: float | None
    state_bytes: float | None
    state_worst_bytes: int | None
    delivered_best: float | None = None
    weakly_linked: tuple[str, ...] = ()
    scenario: dict[str, Any] | None = None
    traffic: dict[str, Any] | None = None
    packets: tuple[PacketRecord, ...] = field(default=(), repr=False)

    def as_dict(self) -> dict[str, Any]:
        """Return every figure, ready for JSON, without `packets`."""
        names = (field.name for field in dataclasses.fields(self) if field.name != "packets")
        return {name: getattr(self, name) for name in names}

    def paths_as_lines(self, made_by: Mapping[str, Any]) -> str:
        """Return a JSON line for each packet. The first also says how they were made."""
        rows = [dataclasses.asdict(packet) for packet in self.packets]
        rows[:1] = [{**row, **made_by} for row in rows[:1]]
        return "".join(json.dumps(row) + "\n" for row in rows)


def ratio(part: float, whole: float) -> float | None:
    return round(part / whole, DIGITS) if whole else None


def _stretches(name: str, taken_and_least: Sequence[tuple[float, float]]) -> dict[str, Any]:
    each = sorted(round(taken / least, DIGITS) for taken, least in taken_and_least if least)
    return {
        name: ratio(sum(t for t, _ in taken_and_least), sum(least for _, least in taken_and_least)),
        f"{name}_p99": each[math.ceil(len(each) * 0.99) - 1] if each else None,
        f"{name}_worst": each[-1] if each else None,
    }


def packet_figures(packets: Sequence[PacketRecord]) -> dict[str, Any]:
    """Return the figures of a `Report` that come from its packets."""
    arrived = [packet for packet in packets if packet.delivered]
    headers = [packet.header_bytes for packet in arrived]
    return {
        "pairs": len(packets),
        "delivered": ratio(len(arrived), len(packets)),
        "delivered_greedy": ratio(sum(packet.greedy for packet in arrived), len(packets)),
        **_stretches("stretch", [(len(p.path) - 1, p.shortest_hops) for p in arrived]),
        **_stretches("delay_stretch", [(p.delay_ms, p.shortest_delay_ms) for p in arrived]),
        "header_bytes": ratio(sum(headers), len(headers)),
        "header_worst_bytes": max(headers, default=None),
    }
