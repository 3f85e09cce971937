"""A node's neighbours as a NetJSON NetworkGraph."""

from typing import Any

_LINK_PROPERTIES = ("interface", "link_address", "rtt_ms", "loss")


def network_graph(status: dict[str, Any], neighbours: list[dict[str, Any]]) -> dict[str, Any]:
    labels = {node["ip"]: node["name"] or node["ip"] for node in (status, *neighbours)}
    # NetJSON has one link for a pair of nodes, so of parallel links the cheapest stands.
    cheapest = {row["ip"]: row for row in sorted(neighbours, key=lambda row: -row["cost"])}
    return {
        "type": "NetworkGraph",
        "protocol": "genroutd",
        "version": status["version"],
        "metric": "cost",
        "router_id": status["ip"],
        "nodes": [{"id": ip, "label": label} for ip, label in labels.items()],
        "links": [
            {
                "source": status["ip"],
                "target": ip,
                "cost": row["cost"],
                "properties": {key: row[key] for key in _LINK_PROPERTIES},
            }
            for ip, row in sorted(cheapest.items())
        ],
    }
