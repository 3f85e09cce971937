"""Drift's evaluation functions (section 2 of the paper, and its future work c).

One takes the digits of several addresses, as the rows of an array, and those of a destination.
It returns a score for each row; higher is nearer. A row's score must depend on that row and the
destination alone: then a packet's score rises at every step, and it cannot loop.
"""

import pkgutil
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from genroutd.core.base.settings import SettingError, suggestion

Digits = NDArray[np.uint8]
Evaluation = Callable[[Digits, Digits], NDArray[Any]]


def similarity(addresses: Digits, destination: Digits) -> NDArray[Any]:
    """The paper's: the number of equal digits. Routers compute it on the packed words."""
    return np.asarray((addresses == destination).sum(axis=1))


def runs(addresses: Digits, destination: Digits) -> NDArray[Any]:
    """Equal digits, and once more for each pair of them side by side, as chance seldom makes."""
    equal = addresses == destination
    return np.asarray(equal.sum(axis=1) + (equal[:, 1:] & equal[:, :-1]).sum(axis=1))


def rarity(addresses: Digits, destination: Digits) -> NDArray[Any]:
    """Asymmetric: an equal digit counts for more, the rarer its value is in the destination."""
    weights = len(destination) // np.bincount(destination)[destination]
    return np.asarray(((addresses == destination) * weights).sum(axis=1))


def containment(addresses: Digits, destination: Digits) -> NDArray[Any]:
    """Asymmetric: how many of the destination's pairs of digits occur anywhere in the address."""
    pairs = addresses[:, :-1].astype(np.uint16) << 8 | addresses[:, 1:]
    wanted = destination[:-1].astype(np.uint16) << 8 | destination[1:]
    return np.asarray((pairs[:, :, None] == wanted).any(axis=1).sum(axis=1))


EVALUATIONS: dict[str, Evaluation] = {
    function.__name__: function for function in (similarity, runs, rarity, containment)
}


def find_evaluation(name: str, address_length: int) -> Evaluation:
    if name in EVALUATIONS:
        return EVALUATIONS[name]
    if ":" not in name:
        known = list(EVALUATIONS)
        problem = f"must be {', '.join(known)} or module:function, not {name!r:.60}"
        raise SettingError("evaluation", problem + suggestion(name, known))

    def function(addresses: Digits, destination: Digits) -> NDArray[Any]:
        """Bytes would wrap round in silence when they are subtracted."""
        return np.asarray(theirs(addresses.astype(np.int64), destination.astype(np.int64)))

    try:
        theirs = pkgutil.resolve_name(name)
        trial = np.zeros((3, address_length), np.uint8)
        shape = np.asarray(function(trial, trial[0]), np.float64).shape
    except Exception as error:  # It is the user's code, and may fail in any way.
        raise SettingError("evaluation", f"cannot use {name}: {error!r}") from None
    if shape != (3,):
        raise SettingError("evaluation", f"{name} must return one score for each address")
    return function
