"""Drift's addresses, seen all at once, as no router can see them."""

import numpy as np

from genroutd.core.addresses.drift.evaluation import similarity
from genroutd.sim.network import Network


def similarities(network: Network) -> dict[str, dict[str, int]]:
    """Return the number of equal digits for every two living nodes."""
    addresses = {
        name: node.router.status()["address"]["digits"]
        for name, node in network.nodes.items()
        if node.router
    }
    rows = np.array(list(addresses.values()), np.uint8)
    return {
        name: dict(zip(addresses, similarity(rows, row).tolist(), strict=True))
        for name, row in zip(addresses, rows, strict=True)
    }
