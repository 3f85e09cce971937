"""Random fault schedules: a small network and what goes wrong in it, all drawn from one seed."""

import random
from dataclasses import dataclass
from typing import Any, NamedTuple

from genroutd.sim.links import LinkSpec
from genroutd.sim.network import Network
from genroutd.topology import load

FAULTS_S = 10.0
# Freifunk Leipzig's links, counted by their chance of a round trip.
RADIO_LINKS = {
    (0.02, 0.1): 7,
    (0.1, 0.25): 19,
    (0.25, 0.5): 44,
    (0.5, 0.8): 54,
    (0.8, 0.99): 66,
    (1.0, 1.0): 223,
}
SLOW_LINKS = ({"delay_s": 0.3}, {"delay_s": 2.5}, {"rate_bps": 32e3})
CLEAN = {"loss": 0.0, "jitter_s": 0.0, "duplication": 0.0}


class Step(NamedTuple):
    """One call of a `Network` method. Any step is harmless in any state, so any may be left out."""

    at_s: float
    method: str
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def apply(self, network: Network) -> None:
        getattr(network, self.method)(*self.arguments, **self.options)

    def __str__(self) -> str:
        words = [*map(repr, self.arguments), *(f"{k}={v!r}" for k, v in self.options.items())]
        return f"{self.method}({', '.join(words)})"


@dataclass(frozen=True)
class Schedule:
    seed: int
    links: tuple[tuple[str, str], ...]
    link: LinkSpec
    radio: bool
    keyed: bool
    steps: tuple[Step, ...]
    # How some directions of links differ from `link` from the start, until the faults stop.
    losses: tuple[tuple[str, str, float], ...] = ()
    private: bool = False


def draw_schedule(seed: int, private: bool = False) -> Schedule:
    rng = random.Random(f"faults {seed}")
    links = _draw_links(rng)
    rate_bps = rng.choice((1e6, 1e8, LinkSpec().rate_bps))
    link = LinkSpec(delay_s=rng.choice((0.0001, 0.001, 0.01)), rate_bps=rate_bps)
    radio, keyed = rng.random() < 0.3, rng.random() < 0.3
    # Faults that overlap find the most, so some schedules crowd them into a short time.
    span_s = rng.choice((0.3, 2.0, FAULTS_S))
    steps = []
    for _ in range(rng.randint(1, 10)):
        start = rng.uniform(0, span_s)
        steps += _draw_fault(rng, links, start, start + rng.choice((0.03, 0.5, 4.0)) * rng.random())
    losses = _draw_losses(rng, links) if rng.random() < 0.3 else ()
    if private:
        steps += _draw_direct_links(random.Random(f"direct {seed}"), links, span_s)
        steps += _draw_member_changes(random.Random(f"members {seed}"), links, span_s)
    in_time = (step._replace(at_s=round(min(step.at_s, FAULTS_S), 3)) for step in steps)
    return Schedule(
        seed,
        links,
        link,
        radio,
        keyed,
        tuple(sorted(in_time, key=lambda s: s.at_s)),
        losses,
        private,
    )


def _draw_direct_links(
    rng: random.Random, links: tuple[tuple[str, str], ...], span_s: float
) -> list[Step]:
    nodes, steps = list(dict.fromkeys(name for link in links for name in link)), []
    for _ in range(rng.choice((0, 1, 2, 6))):
        pair, start = tuple(rng.sample(nodes, 2)), rng.uniform(0, span_s)
        closing = Step(start + rng.choice((0.03, 0.5, 4.0)), "close_direct", pair, {})
        steps += [Step(start, "open_direct", pair, {}), closing][: rng.choice((1, 2))]
    return steps


def _draw_member_changes(
    rng: random.Random, links: tuple[tuple[str, str], ...], span_s: float
) -> list[Step]:
    nodes, steps = list(dict.fromkeys(name for link in links for name in link)), []
    for number in range(rng.choice((0, 1, 3, 6))):
        at_s, (name, told) = rng.uniform(0, span_s), rng.sample(nodes, 2)
        choices = (
            Step(at_s, "reinvite", (name,), {}),
            Step(at_s, "change_member", (name, told), {"groups": (f"group{number}",)}),
            Step(at_s, "rotate", (told,), {"recovers": rng.random() < 0.3}),
        )
        steps.append(rng.choice(choices))
    return steps


def _draw_losses(
    rng: random.Random, links: tuple[tuple[str, str], ...]
) -> tuple[tuple[str, str, float], ...]:
    losses = []
    for a, b in links:
        (band,) = rng.choices(list(RADIO_LINKS), list(RADIO_LINKS.values()))
        chance, share = rng.uniform(*band), rng.random()
        losses += [(a, b, 1 - chance**share), (b, a, 1 - chance ** (1 - share))]
    return tuple(losses)


def _draw_links(rng: random.Random) -> tuple[tuple[str, str], ...]:
    nodes = rng.randint(3, rng.choice((7, 10, 16)))
    grid = f"grid:{max(2, nodes // 4)}x{rng.randint(2, 4)}"
    shape = rng.choice((f"line:{nodes}", f"ring:{nodes}", grid, f"geometric:{nodes}:6", "", ""))
    if shape:
        return tuple(load(shape, seed=rng.getrandbits(32)).edges)
    tree = [(rng.randrange(node), node) for node in range(1, nodes)]
    shortcuts = [tuple(sorted(rng.sample(range(nodes), 2))) for _ in range(rng.randint(0, nodes))]
    return tuple((str(a), str(b)) for a, b in dict.fromkeys([*tree, *shortcuts]))


def _draw_fault(
    rng: random.Random, links: tuple[tuple[str, str], ...], start: float, end: float
) -> list[Step]:
    nodes = list(dict.fromkeys(name for link in links for name in link))
    node, link = (rng.choice(nodes),), tuple(rng.sample(rng.choice(links), 2))
    carrier = {"carrier": rng.random() < 0.5}
    restart = Step(end, "restart", node, {"keep_state": rng.random() < 0.7})
    heal = Step(end, "heal", link, {})
    match rng.choice(_KINDS):
        case "cut":
            return [Step(start, "cut", link, carrier), heal][: rng.choice((1, 2, 2))]
        case "one way":
            return [Step(start, "cut", link, {"one_way": True}), heal][: rng.choice((1, 2, 2))]
        case "flap":
            period = rng.uniform(0.02, 1)
            flap = (("cut", carrier), ("heal", {})) * rng.randint(2, 8)
            return [Step(start + i * period, m, link, o) for i, (m, o) in enumerate(flap)]
        case "partition":
            side = set(rng.sample(nodes, len(nodes) // 2))
            across = [(a, b) for a, b in links if (a in side) != (b in side)]
            cuts = [Step(start, "cut", pair, carrier) for pair in across]
            return cuts + [Step(end, "heal", pair, {}) for pair in across]
        case "crash":
            return [Step(start, "kill", node, carrier), restart][: rng.choice((1, 2, 2))]
        case "stop":
            return [Step(start, "stop", node, {}), restart]
        case "restart":
            return [restart]
        case "slow":
            return [Step(start, "shape", link, rng.choice(SLOW_LINKS))]
        case "stall":
            return [Step(start, "stall", link, {"seconds": rng.choice((0.3, 1.3, 5.0))})]
        case "churn":
            period, churn = rng.uniform(0.05, 0.5), []
            for number in range(int((FAULTS_S - start) / period)):
                at_s, pair = start + number * period, rng.choice(links)
                churn.append(Step(at_s, "cut", pair, {"carrier": rng.random() < 0.5}))
                churn.append(Step(at_s + rng.uniform(0, 2), "heal", pair, {}))
            return churn
        case "reload":
            tolls = (start, 20), (end, 0)
            turn = (Step(at, "configure", node, {"transit_cost": toll}) for at, toll in tolls)
            return list(turn)[: rng.choice((1, 2, 2))]
        case "clock":
            return [Step(start, "shift_clock", node, {"seconds": rng.choice((0.5, 30, 86_400))})]
        case _:
            noise = {
                "loss": rng.choice((0, 0.05, 0.2, 0.5)),
                "jitter_s": rng.choice((0, 0.005, 0.2)),
                "duplication": rng.choice((0, 0.1, 0.5)),
            }
            noisy = rng.choice(((link,), links))
            begin = [Step(start, "shape", pair, noise) for pair in noisy]
            return begin + [Step(end + 2, "shape", pair, CLEAN) for pair in noisy]


_KINDS = (
    "one way",
    "flap",
    "partition",
    "stop",
    "restart",
    "clock",
    "slow",
    "stall",
    "churn",
    "reload",
    *("cut", "crash", "noise") * 2,
)
