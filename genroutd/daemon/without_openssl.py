"""Importing the event loop and the hashes without OpenSSL, which is a tenth of a router's memory.

A router speaks no TLS, and Python's own SHA-256 is quick enough for control datagrams. Whatever
imports `ssl` later gets the real one.
"""

import contextlib
import importlib
import importlib.util
import sys
from types import ModuleType
from typing import Any

_OWN_HASHES = "_md5", "_sha1", "_sha3", "_blake2"  # Some systems build Python without them.


class _NoTls(ModuleType):
    """uvloop takes names from `ssl` when it is imported, and uses them only for TLS."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return 0 if name.isupper() else type(name, (NotImplementedError,), {})


def import_libraries() -> None:
    if "ssl" in sys.modules or "_hashlib" in sys.modules:
        return
    if all(map(importlib.util.find_spec, _OWN_HASHES)):
        _import_with("_hashlib", None, "hashlib", "hmac")
    _import_with("ssl", None, "asyncio")
    with contextlib.suppress(Exception):  # A later uvloop may want more, and then gets it.
        _import_with("ssl", _NoTls("ssl"), "uvloop")


def _import_with(replaced: str, stand_in: Any, *names: str) -> None:
    """A stand-in of None makes a module seem to be missing."""
    sys.modules[replaced] = stand_in
    try:
        for name in names:
            importlib.import_module(name)
    finally:
        del sys.modules[replaced]
