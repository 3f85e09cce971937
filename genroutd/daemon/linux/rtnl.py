"""The few parts of pyroute2 that a router needs, without the rest.

Its `__init__` imports every protocol that it knows, and SQLite, which would add 10 MB to a
daemon. So the package is registered with that put off until someone asks for one of its names.
`tests/daemon/test_imports.py` fails if a new release of it defeats this.
"""

# ruff: noqa: E402

import importlib.util
import sys
from typing import Any


def _register_unloaded(name: str) -> None:
    spec = None if name in sys.modules else importlib.util.find_spec(name)
    if spec is None or spec.loader is None:
        return
    package, loader = importlib.util.module_from_spec(spec), spec.loader

    def load(attribute: str) -> Any:
        if importlib.util.find_spec(f"{name}.{attribute}"):
            return importlib.import_module(f"{name}.{attribute}")
        del vars(package)["__getattr__"]
        loader.exec_module(package)
        return getattr(package, attribute)

    vars(package)["__getattr__"] = load
    sys.modules[name] = package


_register_unloaded("pyroute2")

from pyroute2.netlink import (
    NLM_F_CREATE,
    NLM_F_DUMP,
    NLM_F_EXCL,
    NLM_F_REQUEST,
    NLMSG_DONE,
    NLMSG_ERROR,
    rtnl,
)
from pyroute2.netlink.marshal import Marshal
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_NODAD, ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

__all__ = [
    "IFA_F_NODAD",
    "NLMSG_DONE",
    "NLMSG_ERROR",
    "NLM_F_CREATE",
    "NLM_F_DUMP",
    "NLM_F_EXCL",
    "NLM_F_REQUEST",
    "Marshal",
    "ifaddrmsg",
    "ifinfmsg",
    "rtmsg",
    "rtnl",
]
