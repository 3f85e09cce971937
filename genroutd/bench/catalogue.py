"""Every measure, and the figures that it gives."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial

from genroutd.bench import (
    capacity,
    change,
    first_packet,
    hub,
    idle,
    lossy_map,
    names,
    outage,
    sites,
    slow_link,
    speed,
    startup,
    twin,
)
from genroutd.bench.routers import (
    BABELD,
    COMPARED,
    DEFAULT_PEERS,
    NEBULA,
    OURS,
    PRIVATE,
    PYTHON_PATH,
    WIREGUARD_GO,
    WITH_RULES,
    YGGDRASIL,
)
from genroutd.bench.trial import Trial


@dataclass(frozen=True)
class Measure:
    """`round_s` is roughly what one repeat of all its routers takes on two cores."""

    run: Callable[[Trial], Awaitable[None]]
    summary: str
    routers: tuple[str, ...]
    repeats: int
    round_s: int
    figures: Mapping[str, str]
    needs_iperf: bool = False


def _start_figures(key: str, what: str) -> dict[str, str]:
    return {
        f"{key}_sample_s": f"{what} until 100 pairs answer, s",
        f"{key}_s": f"{what} until all pairs answer, s",
    }


def _grid(nodes: int, routers: tuple[str, ...], round_s: int, **more: str) -> Measure:
    figures = {
        f"converging_{nodes}_bytes": f"Bytes a node to converge, {nodes} nodes",
        f"idle_{nodes}_bytes_per_s": f"Idle bytes a second a node, {nodes} nodes",
    }
    summary = f"control bytes at {nodes} nodes" + ("; idle CPU; stretch" if more else "")
    return Measure(partial(idle.grid, nodes), summary, routers, 1, round_s, figures | more)


_FAULTS = {"carrier": "carrier lost", "silent": "silent link", "kill": "transit router killed"}
_OUTAGE = {f"outage_{key}_s": f"Outage, {fault}, s" for key, fault in _FAULTS.items()} | {
    f"lost_{key}_s": f"Traffic lost, {fault}, s" for key, fault in _FAULTS.items()
}
_SPEED = {
    key.format(hops): label.format("1 hop" if hops == 1 else f"{hops} hops")
    for key, label in (
        ("tcp_{}_mbit_per_s", "TCP, {}, Mbit/s"),
        ("small_{}_packets_per_s", "64-byte packets a second, {}"),
        ("round_trip_{}_ms", "Round trip, {}, ms"),
    )
    for hops in speed.HOPS
} | {"tcp_frames_mbit_per_s": "TCP, 4 hops, with the links' offloads off, Mbit/s"}

MEASURES = {
    "cold-start": Measure(
        startup.cold_start,
        "from building a 49-node testbed until pairs answer",
        COMPARED,
        repeats=3,
        round_s=40,
        figures=_start_figures("cold_start", "Cold start"),
    ),
    "links-up": Measure(
        startup.links_up,
        "from raising the links of 49 running routers until pairs answer",
        COMPARED,
        repeats=3,
        round_s=65,
        figures=_start_figures("links_up", "Links up"),
    ),
    "grid49": _grid(
        49, COMPARED, 220, idle_cpu_percent="Idle CPU in a mesh, % of a core", stretch="Stretch"
    ),
    # Idle testbeds run side by side, and fast hellos on a large one would load the rest.
    "grid100": _grid(100, (OURS, *DEFAULT_PEERS), 215),
    "grid200": _grid(200, (OURS, *DEFAULT_PEERS), 250),
    "outage": Measure(
        outage.outage,
        "a flow meets a silent link, lost carrier and a killed router",
        (*COMPARED, PRIVATE),
        repeats=3,
        round_s=150,
        figures=_OUTAGE,
    ),
    "mobility": Measure(
        outage.mobility,
        "pings answered while 50 nodes move",
        (*COMPARED, PRIVATE),
        repeats=1,
        round_s=360,
        figures={"mobility_answered_percent": "Pings answered under mobility, %"},
    ),
    "lossy-map": Measure(
        lossy_map.lossy_map,
        "pings answered and idle bytes on a map of lossy radio links",
        (*COMPARED, PRIVATE),
        repeats=1,
        round_s=600,
        figures={
            "lossy_map_first_share": "Lossy map: share of the best paths' pings, first 20 s",
            "lossy_map_later_share": "Lossy map: share of the best paths' pings, next 60 s",
            "lossy_map_after_bytes_per_s": "Lossy map: bytes a second a node, just after the pings",
            "lossy_map_idle_bytes_per_s": "Lossy map: idle bytes a second a node",
            "lossy_map_walk_s": "Lossy map: `genroutd map`, s",
            "lossy_map_walk_share": "Lossy map: share of the nodes that answered it",
        },
    ),
    "twin": Measure(
        twin.twin,
        "a map of 20 nodes, and its twin's forecast beside real daemons",
        (OURS,),
        repeats=3,
        round_s=100,
        figures={
            "map_s": "`genroutd map` of 20 nodes, s",
            "twin_answered_error": "Forecast: error in the share of pings answered",
            "twin_round_trip_error": "Forecast: relative error in the round trip",
            "twin_rate_error": "Forecast: relative error in the rate behind the bottleneck",
        },
    ),
    "speed": Measure(
        speed.speed,
        "TCP, small packets and round trip over 1 and 4 hops",
        (OURS, PYTHON_PATH, PRIVATE, WITH_RULES, BABELD, YGGDRASIL),
        repeats=3,
        round_s=90,
        figures=_SPEED,
        needs_iperf=True,
    ),
    "sites": Measure(
        sites.sites,
        "encrypted TCP between two sites behind NATs",
        (PRIVATE, NEBULA, WIREGUARD_GO),
        repeats=3,
        round_s=45,
        figures={
            "sites_mbit_per_s": "Site to site, encrypted TCP, Mbit/s",
            "sites_by_hub_mbit_per_s": "The same through the hub, Mbit/s",
            "sites_by_tls_mbit_per_s": "The same where UDP is blocked, Mbit/s",
        },
        needs_iperf=True,
    ),
    "widest": Measure(
        capacity.widest,
        "one connection, where the widest path is not the shortest",
        (OURS, PRIVATE),
        repeats=3,
        round_s=55,
        figures={
            "widest_share": "One connection: share of the widest path, after 4 s",
            "widest_hidden_share": "The same, with the shapers behind bridges",
        },
    ),
    "spread": Measure(
        capacity.spread,
        "16 connections between two nodes that have two paths",
        (OURS, PRIVATE),
        repeats=3,
        round_s=100,
        figures={
            "diamond_share": "16 connections: share of a diamond, after 8 s",
            "fork_share": "16 connections: share of a fork in transit, after 8 s",
            "detour_share": "16 connections: share of one hop and three, after 8 s",
        },
    ),
    "mixed-grid": Measure(
        capacity.mixed_grid,
        "eight transfers on a grid of 3 to 60 Mbit/s",
        (OURS, PRIVATE, *DEFAULT_PEERS),
        repeats=3,
        round_s=110,
        figures={"mixed_grid_mbit_per_s": "Eight transfers: geometric mean, Mbit/s"},
    ),
    "first-ping": Measure(
        first_packet.first_ping,
        "a pair's first and second ping among 49 nodes",
        (OURS, PRIVATE, YGGDRASIL),
        repeats=1,
        round_s=60,
        figures={"first_ping_ms": "A pair's first ping, ms", "second_ping_ms": "Its second, ms"},
    ),
    "names": Measure(
        names.names,
        "DNS for a node's name, and for an unknown one, among 49 nodes",
        (OURS,),
        repeats=1,
        round_s=30,
        figures={
            "name_ms": "A name's first answer, ms",
            "name_over_first_ping": "A name's first answer, over a first ping",
            "unknown_name_s": "An unknown name fails, s",
        },
    ),
    "burst": Measure(
        first_packet.burst,
        "1,000 new pairs in 2 s, on a line of 50",
        (OURS,),
        repeats=1,
        round_s=25,
        figures={
            "burst_answered_percent": "Burst of new pairs: answered within 3 s, %",
            "burst_lost": "Burst of new pairs: never answered",
            "burst_slowest_s": "Burst of new pairs: the slowest answer, s",
        },
    ),
    "memory": Measure(
        idle.memory,
        "memory of a router that has talked with 48 others",
        (OURS, PRIVATE, *DEFAULT_PEERS),
        repeats=1,
        round_s=60,
        figures={"mesh_memory_mb": "Resident memory in a mesh of 49, MB"},
    ),
    "lone": Measure(
        idle.lone,
        "memory and CPU of one router started afresh",
        (OURS, *DEFAULT_PEERS),
        repeats=2,
        round_s=15,
        figures={
            "lone_memory_mb": "Resident memory, lone router, MB",
            "lone_cpu_percent": "Idle CPU, lone router, % of a core",
        },
    ),
    "up": Measure(
        change.up_and_join,
        "`lab up` of 49 nodes, their memory, and a node that joins",
        (OURS,),
        repeats=3,
        round_s=7,
        figures={
            "up_s": "Testbed up until converged, 49 nodes, s",
            "pss_mb": "Proportional memory a node, MB",
            "join_s": "New node ready until it answers, s",
        },
    ),
    "heal": Measure(
        change.heal,
        "the halves of 50 nodes meet again",
        (OURS,),
        repeats=3,
        round_s=11,
        figures={"heal_s": "Halves healed until they answer each other, s"},
    ),
    "congestion": Measure(
        change.congestion,
        "a flow leaves a congested arm",
        (OURS,),
        repeats=2,
        round_s=20,
        figures={
            "congestion_move_s": "Congestion until the flow moves, s",
            "congestion_returns": "Moves in the next 10 s",
        },
        needs_iperf=True,
    ),
    "lossy": Measure(
        change.lossy_grid,
        "49 nodes with 20% loss on every link",
        (OURS,),
        repeats=1,
        round_s=35,
        figures={
            "lossy_converged_s": "20% loss: until converged, s",
            "lossy_links_kept_percent": "20% loss: fewest links up in the next 20 s, %",
            "lossy_epochs": "20% loss: epochs in those 20 s",
        },
    ),
    "slow-link": Measure(
        slow_link.slow_link,
        "a TCP upload fills a 1 Mbit/s link with a deep queue",
        (OURS,),
        repeats=2,
        round_s=63,
        figures={
            "slow_link_closed": "Slow link: times closed",
            "slow_link_goodput_percent": "Slow link: the upload's share of its rate, %",
        },
    ),
    "hub": Measure(
        hub.hub,
        "a hub with 200 sites, idle and under a flood of handshakes",
        (OURS,),
        repeats=1,
        round_s=130,
        figures={
            "hub_idle_cpu_percent": "Hub of 200 sites: idle CPU, % of a core",
            "hub_flood_per_s": "Hub of 200 sites: handshakes a second in the flood",
            "hub_links_lost": "Hub of 200 sites: links lost",
        },
    ),
    "epochs": Measure(
        change.epochs,
        "a flow through an epoch a second",
        (OURS,),
        repeats=2,
        round_s=14,
        figures={
            "periodic_epochs": "Periodic epochs in 10 s",
            "periodic_pings_lost": "Pings lost to them, of 1,000",
        },
    ),
}

FIGURES = {key: label for measure in MEASURES.values() for key, label in measure.figures.items()}
MORE_IS_BETTER = frozenset(
    {
        *(key for key in _SPEED if key.endswith("_per_s")),
        *(
            key
            for name in ("sites", "widest", "spread", "mixed-grid")
            for key in MEASURES[name].figures
        ),
        "mobility_answered_percent",
        "burst_answered_percent",
        "lossy_map_first_share",
        "lossy_map_later_share",
        "lossy_map_walk_share",
        "lossy_links_kept_percent",
        "slow_link_goodput_percent",
        "periodic_epochs",
        "hub_flood_per_s",
    }
)
