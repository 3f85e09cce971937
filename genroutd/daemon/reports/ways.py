"""Which way leads to a member at another site, and why, in words."""

from collections.abc import Mapping
from typing import Any


def describe_way(row: Mapping[str, Any]) -> str:
    who = row["name"] or row["ip"]
    if row["way"] == "direct":
        return f"{who}: direct, at {row['endpoint']}"
    retry = f"; the next try is in {row['retry_s']} s" if row["retry_s"] else ""
    return f"{who}: by the hub, since {row['reason']}{retry}"
