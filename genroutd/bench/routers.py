"""The routers that are compared, and how each is started."""

import re
import shlex
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field

from genroutd.lab import Router

OURS, PYTHON_PATH, PRIVATE = "genroutd", "genroutd-python", "genroutd-private"
WITH_RULES = "genroutd-rules"
BABELD, BABELD_FAST, YGGDRASIL = "babeld", "babeld-fast", "yggdrasil"
NEBULA, WIREGUARD_GO = "nebula", "wireguard-go"  # Only between sites.
COMPARED = (OURS, BABELD, BABELD_FAST, YGGDRASIL)
DEFAULT_PEERS = (BABELD, YGGDRASIL)

_OWN_ADDRESS = "ip -6 -o address show scope global"
# With `exec`, the process that the testbed knows is the router itself.
_BABELD = "exec babeld -c /dev/null -I '' -S {state_dir}/babel"
_FAST = "-l -h 0.5 -H 0.5"
# What a config leaves out has its default: new keys, no peers, and discovery by multicast.
_YGGDRASIL = (
    """cd {state_dir}; echo '{"AdminListen": "none"}' >config; exec yggdrasil -useconffile config"""
)
# Its beacons take this long to slow down to one in 15 s. At 240 s it announces itself afresh,
# which a shorter window must not meet.
_BEACON_RAMP_S = 130

# As a user starts it. The testbed's own way is to fork it, which shares memory.
UNFORKED = Router(
    f"exec {shlex.quote(sys.executable)} -P -m genroutd run 'mesh*' --open"
    " --state-dir {state_dir} --socket {state_dir}/control.sock",
    _OWN_ADDRESS,
)


@dataclass(frozen=True)
class Contender:
    """Without a `router` it is genroutd. With `quietest_s`, it is idle only at that age."""

    program: str | None = None
    router: Router | None = None
    radio_router: Router | None = None
    environment: Mapping[str, str] = field(default_factory=dict)
    quietest_s: float = 0
    private: bool = False
    settings: Mapping[str, object] = field(default_factory=dict)

    @property
    def on_radio(self) -> Router | None:
        return self.radio_router or self.router


def is_old_yggdrasil(version: str) -> bool:
    """Releases before 0.5 route by another protocol."""
    return bool(re.match(r"0\.[0-4](?!\d)", version))


def _babeld(flags: str) -> Contender:
    # A real radio is recognised as wireless; the testbed's looks like a cable.
    wired, wireless = (Router(f"{_BABELD} {flags} {kind} {{interfaces}}") for kind in ("", "-w"))
    return Contender("babeld", wired, wireless)


ROUTERS = {
    OURS: Contender(environment={"GENROUTD_KERNEL_PATH": "1"}),
    PYTHON_PATH: Contender(environment={"GENROUTD_KERNEL_PATH": "0"}),
    PRIVATE: Contender(environment={"GENROUTD_KERNEL_PATH": "1"}, private=True),
    WITH_RULES: Contender(
        environment={"GENROUTD_KERNEL_PATH": "1"},
        private=True,
        settings={"allow": ["admins:any", "*:icmp", "*:tcp/5201", "*:udp/5201"]},
    ),
    BABELD: _babeld(""),
    BABELD_FAST: _babeld(_FAST),
    YGGDRASIL: Contender("yggdrasil", Router(_YGGDRASIL, _OWN_ADDRESS), quietest_s=_BEACON_RAMP_S),
    NEBULA: Contender(NEBULA),
    WIREGUARD_GO: Contender(WIREGUARD_GO),
}
