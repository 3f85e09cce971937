"""The names that a map gives its nodes for people, beside their ids."""

from collections import Counter
from collections.abc import Mapping

from genroutd.core.base.settings import suggestion
from genroutd.errors import InputError
from genroutd.topology.builder import Map


def labels_of(graph: Map) -> dict[str, str | None]:
    return {name: node.get("label") for name, node in graph.nodes(data=True)}


def titles(labels: Mapping[str, str | None]) -> dict[str, str]:
    """Return what to call each node: its label, with its id if another could be called so too."""
    users = Counter(one for name, label in labels.items() for one in {name, label})

    def title(name: str, label: str) -> str:
        return label if label == name or users[label] == 1 else f"{label} ({name})"

    return {name: title(name, label or name) for name, label in labels.items()}


def ids_by_title(graph: Map) -> dict[str, str]:
    return {title: name for name, title in titles(labels_of(graph)).items()}


def node_called(graph: Map, text: str) -> str:
    """Return the node with this id or title."""
    if (name := text if text in graph else ids_by_title(graph).get(text)) is None:
        raise no_such_node(graph, text)
    return name


def no_such_node(graph: Map, text: str) -> InputError:
    hint = suggestion(text[:60], [*graph, *ids_by_title(graph)])
    return InputError(f"the map has no node {text!r:.60}{hint}")
