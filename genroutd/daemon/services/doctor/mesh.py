"""What is wrong with the whole mesh, from its map."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from genroutd.daemon.reports.mesh_map import UNANSWERED, Row, title_of, unseen
from genroutd.daemon.services.doctor.finding import OK, PROBLEM, WARNING, Finding, counted
from genroutd.daemon.services.doctor.links import LOSSY

_MOST_NAMED = 3
_FAULTS = {
    "suspect": "has stopped answering",
    "blocked": "carries control traffic, but no data",
    "narrow": "loses large packets",
}
# Within a level, the higher goes first. A lossy link counts by its loss, which is under 1.
_NODE_IS_OUT, _LINK_IS_OUT, _NODE_SAYS, _FULL, _NOTICE = 3.0, 2.0, 1.0, 0.5, 0.0

_Weighed = tuple[float, Finding]


def examine_mesh(found: Row) -> list[Finding]:
    """Return the worst first."""
    weighed = [*_examine_nodes(found), *_examine_links(found)]
    weighed.sort(key=lambda one: (one[1].level != PROBLEM, -one[0], one[1]))
    answered = sum(node["state"] == "answered" for node in found["nodes"])
    summary = f"{counted(answered, 'node')} answered, with {counted(len(found['links']), 'link')}"
    return [*(finding for _, finding in weighed), Finding(OK, "mesh", summary)]


def _some_of(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return ", ".join(sorted(names)[:_MOST_NAMED]) + more


def _examine_nodes(found: Row) -> Iterator[_Weighed]:
    if hidden := unseen(found):
        text = f"about {counted(hidden, 'more node')} lie behind those that did not answer"
        yield _NODE_IS_OUT, Finding(WARNING, "mesh", text)
    alike: dict[tuple[float, str, str], list[str]] = defaultdict(list)
    versions: dict[str, list[str]] = defaultdict(list)
    for node in found["nodes"]:
        if node["state"] == "silent":
            text = "its neighbours know it, but it does not answer"
            yield _NODE_IS_OUT, Finding(PROBLEM, title_of(node), text)
        elif node["state"] != "answered":
            alike[_NOTICE, WARNING, UNANSWERED[node["state"]]].append(title_of(node))
        else:
            versions[node["version"]].append(title_of(node))
        for said in node.get("findings", ()):
            weight = _NODE_SAYS if said["level"] == PROBLEM else _NOTICE
            alike[weight, said["level"], f"{said['subject']}: {said['text']}"].append(
                title_of(node)
            )
    for (weight, level, text), names in alike.items():
        yield weight, Finding(level, _some_of(names), text)
    for version in sorted(versions, key=lambda one: -len(versions[one]))[1:]:
        text = f"version {version}, unlike most nodes"
        yield _NOTICE, Finding(WARNING, _some_of(versions[version]), text)


def _examine_links(found: Row) -> Iterator[_Weighed]:
    titles = {node["ip"]: title_of(node) for node in found["nodes"]}
    for link in found["links"]:
        ends = " - ".join(sorted((titles[link["source"]], titles[link["target"]])))
        for trait in _FAULTS.keys() & link["traits"]:
            yield _LINK_IS_OUT, Finding(PROBLEM, ends, f"the link {_FAULTS[trait]}")
        if "full" in link["traits"]:
            yield _FULL, Finding(WARNING, ends, "the link is full")
        if (loss := max(link["loss"], link["reverse_loss"])) >= LOSSY:
            yield loss, Finding(WARNING, ends, f"the link loses {loss:.0%} of datagrams")
