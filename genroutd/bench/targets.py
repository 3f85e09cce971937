"""What genroutd aims at, and whether a set of results reaches it."""

import operator
from dataclasses import dataclass
from typing import NamedTuple

from genroutd.bench.catalogue import MORE_IS_BETTER
from genroutd.bench.results import Results, Summary
from genroutd.bench.routers import (
    BABELD,
    BABELD_FAST,
    DEFAULT_PEERS,
    NEBULA,
    OURS,
    PRIVATE,
    WIREGUARD_GO,
    WITH_RULES,
    YGGDRASIL,
    is_old_yggdrasil,
)

FLAT = 1.2  # A 49-node grid has 3.43 links a node and a 200-node one 3.70: that alone gives 1.08.
_RELATIONS = {"<": operator.lt, "≤": operator.le, "≥": operator.ge, ">": operator.gt}


@dataclass(frozen=True)
class Target:
    """With `against`, the limit is on the ratio to the lowest of those routers' medians.

    It holds for our median, or with `in_worst` for our worst sample.
    """

    figure: str
    relation: str
    limit: float
    against: tuple[str, ...] = ()
    against_figure: str | None = None
    in_worst: bool = False
    router: str = OURS

    @property
    def wording(self) -> str:
        if self.against_figure:
            base = " x its own at 49 nodes"
        elif len(self.against) > 1:
            base = " x the better peer at its defaults"
        else:
            base = "".join(f" x {router}" for router in self.against)
        mode = {PRIVATE: "private: ", WITH_RULES: "with rules: "}.get(self.router, "")
        return f"{mode}{self.relation} {self.limit:g}{base}" + " in the worst run" * self.in_worst


class Verdict(NamedTuple):
    """`met` is None if the results cannot tell."""

    measured: float | None = None
    met: bool | None = None
    ours_more: bool = False  # Our figure, or theirs, is only a lower bound.
    theirs_more: bool = False


TARGETS = (
    Target("links_up_s", "≤", 0.5, (BABELD_FAST,)),
    Target("links_up_sample_s", "≤", 0.75, (BABELD_FAST,)),
    Target("cold_start_s", "≤", 1, DEFAULT_PEERS),
    Target("idle_100_bytes_per_s", "≤", 1, (YGGDRASIL,)),
    Target("idle_200_bytes_per_s", "≤", FLAT, (OURS,), "idle_49_bytes_per_s"),
    Target("outage_silent_s", "≤", 0.1, DEFAULT_PEERS),
    Target("outage_silent_s", "≤", 0.5, (BABELD_FAST,)),
    Target("tcp_4_mbit_per_s", "≥", 0.8, (BABELD,)),
    Target("small_4_packets_per_s", "≥", 0.8, (BABELD,)),
    Target("round_trip_4_ms", "≤", 1.5, (BABELD,)),
    Target("tcp_4_mbit_per_s", "≥", 2, (YGGDRASIL,), router=PRIVATE),
    Target("small_4_packets_per_s", "≥", 2, (YGGDRASIL,), router=PRIVATE),
    Target("round_trip_4_ms", "≤", 0.5, (YGGDRASIL,), router=PRIVATE),
    Target("tcp_4_mbit_per_s", "≥", 0.9, (PRIVATE,), router=WITH_RULES),
    Target("map_s", "<", 5),
    Target("lossy_map_walk_s", "<", 30),
    Target("sites_mbit_per_s", "≥", 1, (WIREGUARD_GO,), router=PRIVATE),
    Target("sites_mbit_per_s", "≥", 4, (NEBULA,), router=PRIVATE),
    Target("sites_by_tls_mbit_per_s", "≥", 100, router=PRIVATE),
    *(Target(f"{name}_share", "≥", 0.9) for name in ("widest", "widest_hidden")),
    *(Target(f"{name}_share", "≥", 0.85) for name in ("diamond", "fork", "detour")),
    Target("mixed_grid_mbit_per_s", "≥", 2, (BABELD,)),
    Target("first_ping_ms", "≤", 0.5, (YGGDRASIL,)),
    Target("first_ping_ms", "≤", 1, (YGGDRASIL,), router=PRIVATE),
    Target("burst_answered_percent", "≥", 100),
    Target("mesh_memory_mb", "≤", 45),
    Target("idle_cpu_percent", "<", 0.2),
    Target("lone_cpu_percent", "<", 0.2),
    Target("lone_memory_mb", "<", 60),
    Target("lost_carrier_s", "<", 0.1),
    Target("lost_silent_s", "<", 0.5),
    Target("lost_kill_s", "<", 0.5),
    Target("mobility_answered_percent", "≥", 97, in_worst=True),
    Target("lossy_map_first_share", "≥", 0.9),
    Target("lossy_map_later_share", "≥", 0.97),
    Target("lossy_map_idle_bytes_per_s", "≤", 0.5, DEFAULT_PEERS),
    Target("lossy_map_first_share", "≥", 0.9, (OURS,), router=PRIVATE),
    Target("lossy_map_later_share", "≥", 0.9, (OURS,), router=PRIVATE),
    Target("mobility_answered_percent", "≥", 0.9, (OURS,), router=PRIVATE),
    Target("outage_silent_s", "≤", 1.1, (OURS,), router=PRIVATE),
    Target("slow_link_closed", "≤", 0, in_worst=True),
    Target("slow_link_goodput_percent", ">", 60),
    Target("unknown_name_s", "≤", 2, in_worst=True),
    Target("hub_idle_cpu_percent", "<", 5),
    Target("hub_links_lost", "≤", 0, in_worst=True),
    Target("stretch", "≤", 1.02),
    Target("up_s", "<", 10),
    Target("pss_mb", "<", 25),
    Target("join_s", "≤", 1),
    Target("heal_s", "≤", 3),
    Target("congestion_move_s", "≤", 10),
    Target("congestion_returns", "≤", 0),
    Target("lossy_converged_s", "<", 60),
    Target("lossy_links_kept_percent", "≥", 100),
    Target("periodic_pings_lost", "≤", 0),
)


def worst(figure: str, summary: Summary) -> Summary:
    """Return the worst sample, as a summary of its own."""
    value = summary.least if figure in MORE_IS_BETTER else summary.most
    return Summary(value, value, value, 1, summary.most_more_than, summary.most_more_than)


def judge(target: Target, results: Results) -> Verdict:
    ours = results.summary(target.figure, target.router)
    if ours and target.in_worst:
        ours = worst(target.figure, ours)
    found = [results.summary(target.against_figure or target.figure, r) for r in target.against]
    if ours is None or None in found:
        return Verdict()
    base = min(filter(None, found), key=lambda summary: summary.median, default=None)
    if base and not base.median:
        return Verdict()
    measured = ours.median / base.median if base else ours.median
    theirs_more = bool(base and base.more_than)
    met = _RELATIONS[target.relation](measured, target.limit)
    # Only waits have bounds, and their targets are upper limits.
    unsure = results.quick or (ours.more_than if met else theirs_more)
    if YGGDRASIL in target.against:
        unsure |= is_old_yggdrasil(results.setup.get(YGGDRASIL, ""))
    return Verdict(measured, None if unsure else met, ours.more_than, theirs_more)
