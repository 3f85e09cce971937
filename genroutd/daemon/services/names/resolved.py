"""Having systemd-resolved send us the questions for the mesh's domain, and no others."""

import ipaddress
import os
import subprocess
from pathlib import Path

from genroutd.daemon.config.options import Config
from genroutd.errors import GenroutdError
from genroutd.wire.peering import Endpoint

PATIENCE = 5
_SOCKET = Path("/run/systemd/resolve/io.systemd.Resolve")


def is_running() -> bool:
    """In this network namespace: another's would take our link's number for one of its own."""
    try:
        return bytes(_SOCKET) in Path("/proc/net/unix").read_bytes()
    except OSError:
        return False


def started_at() -> int | None:
    """Tell one run from the next, at little cost: each makes its socket anew."""
    try:
        return _SOCKET.stat().st_ctime_ns
    except OSError:
        return None


def ask_the_unit() -> bool:
    """Have systemd run `genroutd register` as root, which scripts/genroutd.service arranges."""
    try:
        Path(os.environ["RUNTIME_DIRECTORY"], "unregistered").touch()
    except (KeyError, OSError):
        return False
    return True


def reverse_zones(prefix: str) -> list[str]:
    """The zones that hold the prefix and no more. Under a /24, each address is one."""
    network = ipaddress.ip_network(prefix, strict=False)
    label_bits = 4 if network.version == 6 else 8
    length = -(-network.prefixlen // label_bits) * label_bits
    parts = network.subnets(new_prefix=length)
    spare = (network.max_prefixlen - length) // label_bits
    return [part.network_address.reverse_pointer.split(".", spare)[-1] for part in parts]


def zones(config: Config) -> tuple[str, ...]:
    """The mesh's domain, and then its reverse zones."""
    prefixes = filter(None, (config.settings.prefix, config.settings.ipv4))
    return config.dns_domain, *(zone for prefix in prefixes for zone in reverse_zones(prefix))


def commands(index: int, endpoint: tuple[str, int], config: Config) -> list[list[str]]:
    return [
        ["default-route", str(index), "no"],
        ["dnssec", str(index), "no"],
        ["dnsovertls", str(index), "no"],
        ["domain", str(index), *(f"~{zone}" for zone in zones(config))],
        ["dns", str(index), str(Endpoint(*endpoint))],
    ]


def run(commands: list[list[str]]) -> None:
    # resolvectl would report its exit to systemd, as if it were the daemon.
    environment = {key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"}
    for command in commands:
        try:
            done = subprocess.run(
                ["resolvectl", *command],
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=PATIENCE,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise GenroutdError(f"systemd-resolved was not told of the names: {error}") from None
        if done.returncode:
            raise GenroutdError(
                f"systemd-resolved was not told of the names: {done.stderr.strip().rstrip('.')}"
            )
