import subprocess
import sys

from genroutd.wire import auth

ROUTER = """
import sys
from genroutd.daemon import without_openssl
without_openssl.import_libraries()
import genroutd.daemon.main
print(*sys.modules)
from genroutd.wire import auth
print(auth.sign(b"body", b"key", "fe80::1").hex())
import ssl
from pyroute2 import IPRoute
print(ssl.create_default_context().protocol.name, IPRoute.__name__)
"""


def test_a_router_loads_only_what_it_needs_and_the_rest_still_works():
    done = subprocess.run([sys.executable, "-c", ROUTER], capture_output=True, text=True)
    assert done.stderr == ""
    modules, signed, later = done.stdout.splitlines()
    spared = {"cryptography", "_ssl", "sqlite3", "pyroute2.ndb", "networkx", "dns", "decimal"}
    assert spared.isdisjoint(modules.split())
    assert signed == auth.sign(b"body", b"key", "fe80::1").hex()
    assert later == "PROTOCOL_TLS_CLIENT IPRoute"
