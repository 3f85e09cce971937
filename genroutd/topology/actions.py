"""The [[event]] tables of a scenario, as things to do to a timeline."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from genroutd.errors import InputError
from genroutd.topology.attributes import MAX_COORDINATE, SHAPE, fold
from genroutd.topology.builder import node_name
from genroutd.topology.link_keys import link_key
from genroutd.topology.mobility import Point
from genroutd.topology.table import Table, flag, within
from genroutd.topology.timeline import Pair, Timeline
from genroutd.units import parse_number, parse_seconds

MAX_DURATION_S = 10_000_000

KEYS = {
    "fail": ("link", "around", "silent", "for_s"),
    "degrade": ("link", "around", *SHAPE, "for_s"),
    "heal": ("link", "around"),
    "kill": ("node", "for_s", "keep_state"),
    "stop": ("node", "for_s", "keep_state"),
    "restart": ("node", "keep_state"),
    "join": ("node", "neighbours", "x", "y"),
    "move": ("node", "neighbours", "x", "y"),
}

Step = Callable[[Timeline], None]
seconds = within(parse_seconds, 0, MAX_DURATION_S)

_SHAPE_PARSERS = {key: known.parse for key in SHAPE if (known := link_key(fold(key)))}


@dataclass(frozen=True)
class Action:
    at_s: float
    step: Step
    source: Table


def read_actions(event: Table) -> list[Action]:
    """Return what an event does and, if it lasts `for_s`, what undoes it."""
    if "action" not in event:
        event.allow(sorted({"at_s", "action"}.union(*KEYS.values())))
    kind = event.choice("action", KEYS)
    event.allow(("at_s", "action", *KEYS[kind]))
    at_s = event.need("at_s", seconds)
    do, *undo = _link_steps(kind, event) if "link" in KEYS[kind] else _node_steps(kind, event)
    actions = [Action(at_s, do, event)]
    if "for_s" in event:
        actions.append(Action(round(at_s + event.need("for_s", seconds), 9), undo[0], event))
    return actions


def read_shape(table: Table) -> dict[str, Any]:
    return {key: table.need(key, parse) for key, parse in _SHAPE_PARSERS.items() if key in table}


def _names(value: object) -> list[str]:
    if not isinstance(value, list):
        raise InputError(f'must be a list of nodes, such as ["a", "b"], not {value!r:.60}')
    return [node_name(name) for name in value]


def _link_steps(kind: str, event: Table) -> tuple[Step, ...]:
    ends, around = event.get("link", _names), event.get("around", _names)
    if ends is not None and (len(ends) != 2 or around is not None):
        raise event.error("link", "must name two nodes, and cannot go with `around`")
    if around == [] or (ends is None and around is None and kind != "heal"):
        raise event.error("", "needs a `link`, or nodes in `around`")

    def links(timeline: Timeline) -> list[Pair]:
        if ends:
            return [timeline.link(*ends)]
        return timeline.links_around(around) if around else timeline.impaired_links()

    def heal(timeline: Timeline) -> None:
        healed = links(timeline)
        timeline.restore(healed)
        timeline.mend(healed)

    if kind == "fail":
        silent = bool(event.get("silent", flag))
        return lambda t: t.fail(links(t), silent=silent), lambda t: t.mend(links(t))
    if kind == "degrade":
        if not (shape := read_shape(event)):
            raise event.error("", f"needs one of {', '.join(SHAPE)}")
        return lambda t: t.degrade(links(t), shape), lambda t: t.restore(links(t), shape)
    return (heal,)


def _node_steps(kind: str, event: Table) -> tuple[Step, ...]:
    node = event.need("node", node_name)
    if kind in ("join", "move"):
        neighbours = event.get("neighbours", _names)
        position: Point | None = None
        if "x" in event or "y" in event:
            coordinate = within(parse_number, -MAX_COORDINATE, MAX_COORDINATE)
            position = event.need("x", coordinate), event.need("y", coordinate)
        place = Timeline.join if kind == "join" else Timeline.move
        return (lambda timeline: place(timeline, node, position, neighbours),)

    keep_state = event.get("keep_state", flag) is not False

    def restart(timeline: Timeline) -> None:
        timeline.restart(node, keep_state=keep_state)

    if kind == "restart":
        return (restart,)
    if "keep_state" in event and "for_s" not in event:
        raise event.error("keep_state", "needs for_s, or belongs to a later restart")
    return lambda timeline: timeline.end(node, clean=kind == "stop"), restart
