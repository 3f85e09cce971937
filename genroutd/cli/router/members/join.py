"""`genroutd join`: become a member, and enable the service."""

import argparse
import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

import tomli_w

from genroutd.atomic import write_atomically
from genroutd.cli.common.output import printable
from genroutd.daemon.config.options import Config, build_config
from genroutd.daemon.control.client import request_blocking
from genroutd.daemon.members.invitation import MAX_LINE, keep_membership
from genroutd.daemon.state import JOINED, State
from genroutd.errors import GenroutdError, InputError
from genroutd.textfile import read_text
from genroutd.tomlfile import MAX_BYTES, ConfigFile

CONFIG = Path("/etc/genroutd/genroutd.toml")
PATIENCE, POLL = 8.0, 0.2


def add_join(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("line", metavar="LINE", help="from `members invite`; - reads it from standard input")
    add("interfaces", nargs="*", metavar="IFACE", help="a name or glob, for the config")
    add("--accept-peers", action="store_true", help="be a hub")
    add("--config", type=Path, default=CONFIG, metavar="FILE", help=f"(default: {CONFIG})")
    parser.set_defaults(handler=_join)


def _join(arguments: argparse.Namespace) -> None:
    path = arguments.config
    line = sys.stdin.read(MAX_LINE) if arguments.line == "-" else arguments.line
    text = read_text(path, MAX_BYTES) if path.exists() else "version = 1\n"
    given = {key: v for key in ("interfaces", "accept_peers") if (v := getattr(arguments, key))}
    present = ConfigFile(path, text).values
    if differing := [key for key in given if present.get(key, given[key]) != given[key]]:
        raise InputError(f"{path}: has other {differing[0]}; change them there, or leave them out")
    text = tomli_w.dumps({key: v for key, v in given.items() if key not in present}) + text
    config = build_config(ConfigFile(path, text), {"join": line or "?"}, of_host=True)
    if not config.has_links:
        raise InputError("the invitation names no hub, so name an interface, or --accept-peers")
    _systemctl("cat")
    _systemctl("stop")
    try:
        _store(config)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, text.encode(), mode=0o644)
    finally:
        _systemctl("enable", "--now")
    print(_outcome(config))


def _store(config: Config) -> None:
    """systemd gives a new folder to the unit's user, but not a new file in an old one."""
    assert config.membership
    with contextlib.closing(State(config.state_dir)) as state:
        keep_membership(state, config.settings.prefix, config.membership)
        owner = config.state_dir.stat()
        os.chown(config.state_dir / JOINED, owner.st_uid, owner.st_gid, follow_symlinks=False)


def _systemctl(*words: str) -> None:
    advice = "this needs root and the unit genroutd.service; else use `genroutd run --join`"
    try:
        done = subprocess.run(["systemctl", *words, "genroutd"], capture_output=True, text=True)
    except OSError as error:
        raise GenroutdError(f"systemctl: {error.strerror}; {advice}") from None
    if done.returncode:
        raise GenroutdError(f"systemctl {words[0]}: {' '.join(done.stderr.split())}; {advice}")


def _outcome(config: Config) -> str:
    end = time.monotonic() + PATIENCE
    while True:
        status = request_blocking(config.socket, "status")
        who = f"{printable(status['name'])}, at {status['ip']}"
        if objection := status["member"]["objection"]:
            raise GenroutdError(f"this node {objection}; ask for a new invitation")
        if status["neighbours"]:
            return f"Joined as {who}."
        if time.monotonic() > end:
            return f"Running as {who}. No other member answers yet; see `genroutd doctor`."
        time.sleep(POLL)
