"""containerlab's topology files."""

from typing import Any

import yaml

from genroutd.errors import InputError
from genroutd.topology.builder import MapBuilder

MAX_CHARACTERS = 2_000_000
MAX_MERGED_KEYS = 1_000_000

_OUTSIDE = ("host", "macvlan", "mgmt-net")  # Ends that are no node of the lab.


class _Mapping(dict[str, Any]):
    line = 0


class _Loader(yaml.BaseLoader):
    """Reads every scalar as text, so that nodes named `no` or `010` keep their names."""

    merged_keys = 0

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        own = super().construct_mapping(node, deep=True)
        line = node.start_mark.line + 1
        if len(own) < len(node.value):
            raise InputError(f"line {line}: a key is given twice")
        mapping, bases = _Mapping(), own.pop("<<", [])
        for base in reversed(bases if isinstance(bases, list) else [bases]):
            if not isinstance(base, dict):
                raise InputError(f"line {line}: << needs a mapping")
            self.merged_keys += len(base)
            if self.merged_keys > MAX_MERGED_KEYS:
                raise InputError(f"line {line}: over the limit of {MAX_MERGED_KEYS:,} merged keys")
            mapping.update(base)
        mapping.update((str(key), value) for key, value in own.items())
        mapping.line = line
        return mapping


def read(text: str, builder: MapBuilder) -> None:
    document = _parse(text)
    topology = document.get("topology") if isinstance(document, dict) else None
    if not isinstance(topology, _Mapping) or not isinstance(topology.get("nodes"), _Mapping):
        raise InputError("found no 'topology' with 'nodes'; this is not a containerlab file")
    nodes, links = topology["nodes"], topology.get("links") or []
    for name in nodes:
        builder.add_node(f"line {nodes.line}", name, {})
    if not isinstance(links, list) or not all(isinstance(link, _Mapping) for link in links):
        raise InputError("'links' must be a list, each with its 'endpoints'")
    for link in links:
        place, ends = f"line {link.line}", link.get("endpoints")
        if ends is None and "endpoint" in link:
            builder.repaired("links that leave the lab dropped", place)
            continue
        if not isinstance(ends, list) or len(ends) != 2:
            raise InputError(f"{place}: a link needs two endpoints")
        a, b = (_node_of(place, end) for end in ends)
        if any(end in _OUTSIDE and end not in nodes for end in (a, b)):
            builder.repaired("links that leave the lab dropped", place)
        else:
            record = _texts(link) | _texts(link.get("labels")) | _texts(link.get("vars"))
            builder.add_link(place, a, b, record)


def _parse(text: str) -> Any:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"YAML longer than the limit of {MAX_CHARACTERS:,} characters")
    try:
        return yaml.load(text, _Loader)
    except RecursionError:
        raise InputError("the YAML is nested too deeply") from None
    except yaml.MarkedYAMLError as error:
        place = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        hint = "; a template must be rendered first" if "{{" in text else ""
        raise InputError(f"{place}{error.problem}{hint}") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(str(error).partition("\n")[0]) from None


def _node_of(place: str, end: object) -> str:
    name = end.get("node") if isinstance(end, dict) else end
    if not isinstance(name, str):
        raise InputError(f"{place}: an endpoint is 'node:interface', or has a 'node'")
    return name.partition(":")[0]


def _texts(values: object) -> dict[str, str]:
    pairs = values.items() if isinstance(values, dict) else ()
    return {key: value for key, value in pairs if isinstance(value, str)}
