import subprocess
import sys

ROUTER = """
import sys
import genroutd.daemon.main
print(*sys.modules)
from pyroute2 import IPRoute
print(IPRoute.__name__)
"""


def test_a_router_loads_only_what_it_needs_and_the_rest_still_works():
    """This fails if a new pyroute2 no longer lets `linux/rtnl.py` load its messages alone."""
    done = subprocess.run([sys.executable, "-c", ROUTER], capture_output=True, text=True)
    assert done.stderr == ""
    modules, later = done.stdout.splitlines()
    spared = {"cryptography", "bs4", "sqlite3", "pyroute2.ndb", "networkx", "dns", "decimal"}
    assert spared.isdisjoint(modules.split())
    assert later == "IPRoute"
