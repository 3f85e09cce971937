"""The whole mesh, as the command `map` found it, in the formats that other programs read."""

import ipaddress
import math
import time
from collections.abc import Mapping
from typing import Any

from genroutd import __version__

FORMAT = 1
Row = Mapping[str, Any]
UNANSWERED = {
    "silent": "did not answer",
    "declined": "declined",
    "old": "cannot answer before an upgrade from 0.2",
}


def title_of(node: Row) -> str:
    return str(node["name"] or node["ip"])


def rate_of(link: Row) -> int | None:
    return min(filter(None, (link["rate_bps"], link["reverse_rate_bps"])), default=None)


def unseen(found: Row) -> int:
    """Return how many nodes lie behind those that did not answer. The count is the mesh's own."""
    hides = any(node["state"] in ("silent", "old") for node in found["nodes"])
    return max(int(found["mesh_size"]) - len(found["nodes"]), 0) * hides


def _gateways(found: Row) -> set[str]:
    """Those with a default route, or in a mesh that has none, those with any network."""
    prefixes = {node["ip"]: node.get("prefixes", ()) for node in found["nodes"]}
    exits = {ip for ip, its in prefixes.items() if any(one.endswith("/0") for one in its)}
    return exits or {ip for ip, its in prefixes.items() if its}


def _location(node: Row) -> dict[str, float]:
    return dict(zip(("latitude", "longitude"), node.get("position") or (), strict=False))


def as_netjson(found: Row) -> dict[str, Any]:
    gateways = _gateways(found)
    return {
        "type": "NetworkGraph",
        "protocol": "genroutd",
        "version": __version__,
        "metric": "cost",
        "router_id": found["ip"],
        "properties": {
            "genroutd_map": FORMAT,
            "unanswered": [node["ip"] for node in found["nodes"] if node["state"] != "answered"],
            "unseen": unseen(found),
        },
        "nodes": [
            {
                "id": node["ip"],
                "label": title_of(node),
                "properties": {
                    **{key: node[key] for key in ("state", "version", "ipv4") if node.get(key)},
                    "prefixes": node.get("prefixes", []),
                    "is_gateway": node["ip"] in gateways,
                    **_location(node),
                },
            }
            for node in found["nodes"]
        ],
        "links": list(map(_netjson_link, found["links"])),
    }


def _netjson_link(link: Row) -> dict[str, Any]:
    kept = (1 - link["loss"]) * (1 - link["reverse_loss"])
    return {
        "source": link["source"],
        "target": link["target"],
        "cost": link["cost"],
        "properties": {
            "loss": round(1 - math.sqrt(kept), 3),
            "source_loss": link["loss"],
            "target_loss": link["reverse_loss"],
            "delay_ms": link["delay_ms"],
            "rate_bps": rate_of(link),
            "load_bps": max(link["load_bps"], link["reverse_load_bps"] or 0),
            "source_load_bps": link["load_bps"],
            "target_load_bps": link["reverse_load_bps"],
            "target_cost": link["reverse_cost"],
            "traits": link["traits"],
        },
    }


def as_meshviewer(found: Row) -> dict[str, Any]:
    """Meshviewer's links to a node need an id of 12 hex digits."""
    now, gateways = time.strftime("%Y-%m-%dT%H:%M:%S+0000", time.gmtime()), _gateways(found)
    ids = {n["ip"]: ipaddress.IPv6Address(n["ip"]).packed[-6:] for n in found["nodes"]}
    return {
        "timestamp": now,
        "nodes": [
            {
                "node_id": ids[node["ip"]].hex(),
                "mac": ids[node["ip"]].hex(":"),
                "hostname": title_of(node),
                "addresses": [node["ip"]],
                "is_online": node["state"] != "silent",
                "is_gateway": node["ip"] in gateways,
                "firstseen": now,
                "lastseen": now,
                "clients": 0,
                "firmware": {"base": "genroutd", "release": node.get("version", "")},
                "autoupdater": {"enabled": False},
                **({"location": _location(node)} if node.get("position") else {}),
            }
            for node in found["nodes"]
        ],
        "links": [
            {
                "type": "vpn" if "peer" in link["traits"] else "other",
                "source": ids[link["source"]].hex(),
                "target": ids[link["target"]].hex(),
                "source_addr": link["source"],
                "target_addr": link["target"],
                "source_tq": round(1 - link["loss"], 3),
                "target_tq": round(1 - link["reverse_loss"], 3),
            }
            for link in found["links"]
        ],
    }
