"""A researcher's own functions: the cost of a link, and the choice of a next hop."""

import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple

from genroutd.core.base.settings import BUILT_IN, SettingError, Settings


class LinkFacts(NamedTuple):
    cost: int  # The built-in one.
    rate_bps: float  # Infinite if it is not known.
    delay_s: float
    loss: float


class NextHop(NamedTuple):
    name: str
    distance: float  # The link's cost, and the neighbour's distance from the destination.
    rate_bps: float
    load_bps: float
    queue_s: float
    loss: float


class OwnRules(NamedTuple):
    link_cost: Callable[[LinkFacts], Any] | None
    next_hop: Callable[[list[NextHop], int], Any] | None


def own_rules(settings: Settings) -> OwnRules:
    names = {key: getattr(settings, key) for key in OwnRules._fields}
    acts = settings.scheme == "lineage"
    return OwnRules._make(_find(key, name) if acts else None for key, name in names.items())


def _find(key: str, name: str) -> Any:
    if name == BUILT_IN:
        return None
    if ":" not in name:
        raise SettingError(key, f"must be {BUILT_IN} or module:function, not {name!r:.60}")
    try:
        function = pkgutil.resolve_name(name)
    except Exception as error:  # It is the user's code, and may fail in any way.
        raise SettingError(key, f"cannot use {name}: {error!r}; is it on PYTHONPATH?") from None
    if not callable(function):
        raise SettingError(key, f"{name} is not a function")
    return function
