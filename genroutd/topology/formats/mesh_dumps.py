"""What mesh routers and their maps export as JSON, reshaped as node-link JSON."""

from typing import Any

from genroutd.errors import InputError
from genroutd.units import parse_number

Document = dict[str, Any]


def reshape(value: Any) -> Document | None:
    """Return None if `value` is no dump that is known."""
    if isinstance(value, list) and value:
        if _member(value[0], "neigh_address"):
            raise InputError("batctl's tables are one node's view; use `batadv-vis -f jsondoc`")
        return _from_vis_lines(value) if _member(value[0], "primary") else None
    if rows := _list(_member(value, "json") or value, "rows"):
        return _from_openwifimap(rows)
    if vis := _list(value, "vis"):
        return _from_vis(vis)
    if isinstance(graph := _member(value, "batadv"), dict):
        return _from_ffmap(graph)
    # Before 0.6.4, olsrd put each table in an object of its own under `data`.
    parts = [value, *_list(value, "data")]
    topology, links, mid = (
        [row for part in parts for row in _list(part, key)] for key in ("topology", "links", "mid")
    )
    if topology and _member(topology[0], "lastHopIP"):
        return _from_olsr(topology, "lastHopIP", "destinationIP", mid)
    if links and _member(links[0], "localIP"):
        return _from_olsr(links, "localIP", "remoteIP", mid)
    return None


def _member(value: Any, key: str) -> Any:
    """In any letter case."""
    if not isinstance(value, dict):
        return None
    if key in value:
        return value[key]
    return next((found for name, found in value.items() if name.lower() == key.lower()), None)


def _list(value: Any, key: str) -> list[Any]:
    return found if isinstance(found := _member(value, key), list) else []


def _from_openwifimap(rows: list[Any]) -> Document:
    """Freifunk Berlin's map, where each node lists its own links."""
    nodes, links = [], []
    for row in rows:
        name, value = _member(row, "id"), _member(row, "value")
        position = dict(zip(("lat", "lon"), _list(value, "latlng"), strict=False))
        nodes.append({"id": name, "label": _member(value, "hostname"), **position})
        for link in _list(value, "links"):
            olsr = _member(link, "olsr_ipv4")
            links.append(
                {"source": name, "target": _member(link, "id"), "properties": _olsr_qualities(olsr)}
            )
    return {"nodes": nodes, "links": links, "directed": True}


def _from_olsr(rows: list[Any], source: str, target: str, mid: list[Any]) -> Document:
    """olsrd's jsoninfo plugin. Its `mid` table has the further addresses of each node."""
    aliases = {
        str(_address(_member(entry, "main") or entry)): list(map(_address, _list(entry, "aliases")))
        for entry in mid
    }
    links = [
        {
            "source": _member(row, source),
            "target": _member(row, target),
            "properties": _olsr_qualities(row),
        }
        for row in rows
    ]
    further = {str(alias) for own in aliases.values() for alias in own}
    ends = [link[end] for link in links for end in ("source", "target")]
    names = [*aliases, *(end for end in ends if isinstance(end, str) and end not in further)]
    nodes = [{"id": name, "local_addresses": aliases.get(name)} for name in dict.fromkeys(names)]
    return {"nodes": nodes, "links": links, "directed": True}


def _olsr_qualities(link: Any) -> Document:
    """Its other keys, such as `lossTime`, are olsrd's own timers and costs."""
    return {key: _member(link, key) for key in ("linkQuality", "neighborLinkQuality")}


def _address(entry: Any) -> Any:
    return _member(entry, "ipAddress")


def _from_vis(entries: list[Any]) -> Document:
    """`batadv-vis -f jsondoc`. A neighbour is named by the address of one of its interfaces."""
    nodes, links = [], []
    for entry in entries:
        name = _member(entry, "primary")
        nodes.append({"id": name, "local_addresses": _member(entry, "secondary")})
        links += [_vis_link(name, link, "metric") for link in _list(entry, "neighbors")]
    return {"nodes": nodes, "links": links, "directed": True}


def _from_vis_lines(entries: list[Any]) -> Document:
    """`batadv-vis -f json`, which has an object for each node, interface, link and client."""
    nodes = {str(name): list[Any]() for entry in entries if (name := _member(entry, "primary"))}
    links = []
    for entry in entries:
        if owner := _member(entry, "of"):
            nodes.setdefault(str(owner), []).append(_member(entry, "secondary"))
        elif _member(entry, "neighbor"):
            links.append(_vis_link(_member(entry, "router"), entry, "label"))
    declared = [{"id": name, "local_addresses": own} for name, own in nodes.items()]
    return {"nodes": declared, "links": links, "directed": True}


def _vis_link(source: Any, link: Any, key: str) -> Document:
    target = _member(link, "neighbor")
    return {"source": source, "target": target, "source_tq": _quality(target, _member(link, key))}


def _from_ffmap(graph: Document) -> Document:
    """ffmap-backend's `graph.json`, whose links give their ends by position in the list."""
    names = [_member(node, "id") for node in _list(graph, "nodes")]
    links = []
    for index, link in enumerate(_list(graph, "links")):
        a, b = _member(link, "source"), _member(link, "target")
        if not all(isinstance(end, int) and 0 <= end < len(names) for end in (a, b)):
            raise InputError(f"links[{index}]: an end is not the number of a node")
        quality = _quality(names[b], _member(link, "tq"))
        links.append({"source": names[a], "target": names[b], "source_tq": quality})
    return {"nodes": names, "links": links, "directed": graph.get("directed")}


def _quality(neighbour: Any, metric: Any) -> float | None:
    """batman-adv's metric is one over the share of frames that reach the neighbour."""
    try:
        return None if metric is None else min(1.0, 1 / parse_number(metric))
    except (InputError, ZeroDivisionError):
        raise InputError(f"the link to {neighbour!r:.60} has the metric {metric!r:.60}") from None
