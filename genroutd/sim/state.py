"""How much a router holds, measured from outside so that no part can be forgotten."""

import gc
import random
from types import BuiltinFunctionType, FunctionType, ModuleType

import numpy as np

from genroutd.core.base.settings import Settings
from genroutd.core.router import Router

NUMBER_BYTES = 8
_NOT_STATE = (type, ModuleType, FunctionType, BuiltinFunctionType, Settings, random.Random)


def state_bytes(router: Router) -> int:
    """Return the bytes of all numbers, texts and arrays in `router`, without Python's overhead."""
    total = 0
    texts: set[str | bytes] = set()
    seen: set[int] = set()
    pending: list[object] = [router]
    while pending:
        item = pending.pop()
        if isinstance(item, float):
            total += NUMBER_BYTES
        elif isinstance(item, int):
            total += max(NUMBER_BYTES, (item.bit_length() + 7) // 8)
        elif isinstance(item, str | bytes):
            texts.add(item)
        elif isinstance(item, tuple):
            pending.extend(item)
        elif id(item) not in seen and not isinstance(item, _NOT_STATE):
            seen.add(id(item))
            if isinstance(item, np.ndarray | bytearray):
                total += len(item) if isinstance(item, bytearray) else item.nbytes
            else:
                pending.extend(gc.get_referents(item))
    return total + sum(map(len, texts))
