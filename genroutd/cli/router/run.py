"""`genroutd run`."""

import argparse
import signal
from pathlib import Path
from typing import Any

from genroutd.cli.common.settings import add_settings_flags, settings_from_flags
from genroutd.errors import InputError

_FLAGS = (
    "interfaces",
    "peers",
    "state_dir",
    "socket",
    "key_file",
    "member_file",
    "member_key_file",
    "announce",
    "anycast",
    "accept_peers",
    "ipv4",
    "open",
    "join",
    "allow",
    "clear_peers",
)


def add_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("interfaces", nargs="*", metavar="IFACE", help="a name or glob; it need not exist yet")
    add("--config", type=Path, metavar="FILE", help="TOML config; flags take precedence")
    add("--join", metavar="LINE", help="join a private mesh; from `members invite`; needed once")
    add("--key-file", type=Path, metavar="FILE", help="the mesh's shared key, from `keygen`")
    add("--member-file", type=Path, metavar="FILE", help="or by a file from `members add`")
    add("--member-key-file", type=Path, metavar="FILE", help="its secret, if from `members key`")
    add("--open", action="store_true", help="use no key: anyone on a link may join the mesh")
    add(
        "--clear-peers",
        action="store_true",
        help="link to peers outside a private mesh, with payloads in the clear",
    )
    add("--state-dir", type=Path, metavar="DIR", help="identity (default: /var/lib/genroutd)")
    add(
        "--socket",
        type=Path,
        metavar="PATH",
        help="control socket (default: $GENROUTD_SOCKET, or /run/genroutd/control.sock)",
    )
    add(
        "--accept-peers",
        action="store_true",
        help="take any peer that has the mesh's key, or is a member",
    )
    add("--ipv4", metavar="ADDRESS/LENGTH", help="this node's address in the nodes' IPv4 network")
    for flag, key, metavar, meaning in (
        ("--peer", "peers", "HOST[:PORT]", "dial the node with this address or host name"),
        ("--announce", "announce", "PREFIX", "be a gateway to this prefix"),
        ("--anycast", "anycast", "ADDRESS", "serve this anycast address"),
        ("--allow", "allow", "GROUP:PROTOCOL/PORT", "admit this group or member, and no others"),
    ):
        add(flag, dest=key, action="append", metavar=metavar, help=f"{meaning}; may be repeated")
    add_settings_flags(parser)
    parser.set_defaults(handler=_run)


def _run(arguments: argparse.Namespace) -> None:
    # Until the daemon has its handlers, a signal waits, rather than kill it half started.
    signals = (signal.SIGHUP, signal.SIGTERM)
    before = signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    try:
        _load_and_run(arguments)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _load_and_run(arguments: argparse.Namespace) -> None:
    from genroutd.daemon.config.consent import missing_consent
    from genroutd.daemon.config.options import Config, load_config

    overrides: dict[str, Any] = settings_from_flags(arguments)
    overrides |= {key: value for key in _FLAGS if (value := getattr(arguments, key))}

    def load() -> Config:
        config = load_config(arguments.config, overrides, of_host=True)
        if problem := missing_consent(config):
            raise InputError(problem)
        return config

    if not load_config(arguments.config, overrides, of_host=True).has_links:
        raise InputError("name an interface or a peer, as in `genroutd run eth0`, or in the config")
    config = load()

    from genroutd.daemon.main import run

    run(config, reload=load)
