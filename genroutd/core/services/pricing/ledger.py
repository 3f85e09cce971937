"""A node's accounts, in credits: one credit is a byte carried over a link of cost 1."""

from collections.abc import Callable
from typing import NamedTuple


class Totals(NamedTuple):
    """In a whole mesh, paid <= earned <= paid + unsettled + written_off."""

    paid: int = 0  # For this node's own packets.
    earned: int = 0  # For carrying those of others.
    unsettled: int = 0  # Ours to collect or pass on, with no receipt yet.
    written_off: int = 0  # Had no receipt when a link or this node failed. It may have been paid.


# Saves the totals, and then calls back. Bills and receipts wait for it, so a crash loses no money.
Store = Callable[[Totals, Callable[[], None]], None]
