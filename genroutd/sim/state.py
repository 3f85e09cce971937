"""How much a router holds, measured from outside so that no part can be forgotten."""

import gc
import random
from types import BuiltinFunctionType, FunctionType, ModuleType

import numpy as np

from genroutd.core.base.settings import Settings
from genroutd.core.router import Router

NUMBER_BYTES = 8
_TEXTS, _ARRAYS = (str, bytes), (np.ndarray, bytearray)
_NOT_STATE = (type, ModuleType, FunctionType, BuiltinFunctionType, Settings, random.Random)


def state_bytes(router: Router) -> int:
    """Return the bytes of all numbers, texts and arrays in `router`, without Python's overhead."""
    total = 0
    texts: set[str | bytes] = set()
    seen: set[int] = set()
    pending: list[object] = [router]
    while pending:
        item = pending.pop()
        if id(item) in seen:
            continue
        if isinstance(item, float):
            total += NUMBER_BYTES
        elif isinstance(item, int):
            total += max(NUMBER_BYTES, (item.bit_length() + 7) // 8)
        elif isinstance(item, _TEXTS):
            texts.add(item)
        elif isinstance(item, tuple):
            pending.extend(item)
        else:
            seen.add(id(item))
            if isinstance(item, _ARRAYS):
                total += len(item) if isinstance(item, bytearray) else item.nbytes
            elif not isinstance(item, _NOT_STATE):
                pending.extend(gc.get_referents(item))
    return total + sum(map(len, texts))
