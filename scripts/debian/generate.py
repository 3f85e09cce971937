"""Prints a part of the Debian package: `requirements`, `config` or `manual`."""

import dataclasses
import json
import os
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

from genroutd import __version__
from genroutd.cli.main import ROUTER_GROUPS, build_parser
from genroutd.core.base.settings import Settings
from genroutd.daemon.config.options import OPTIONS

FOR_STUDY_ALONE = ("highspy",)
FOR_ROUTERS = [name for group in ROUTER_GROUPS.values() for name in group]
START = """\
# To start: genroutd join LINE IFACE, with a line from `genroutd members invite`.
# Each key stands with its default. `genroutd config check FILE` finds mistakes.
version = 1

#interfaces = ["eth1", "wlan*"]

# A node that has not joined by a line needs a file from `genroutd members add`. Then:
#   chown root:genroutd /etc/genroutd/member.toml && chmod 640 /etc/genroutd/member.toml
#member_file = "member.toml"
#key_file = "key"
#member_key_file = "member.key"
"""


def requirements() -> Iterator[str]:
    listed = tomllib.loads(Path("pyproject.toml").read_text())["project"]["dependencies"]
    return (one for one in listed if not one.startswith(FOR_STUDY_ALONE))


def config() -> Iterator[str]:
    yield START
    rows = [(f.name, f.default_factory(), f.metadata["meaning"]) for f in OPTIONS.values()]
    rows += [(f.name, f.default, f.metadata["meaning"]) for f in dataclasses.fields(Settings)]
    for key, default, meaning in rows:
        if f"#{key} =" not in START:
            yield f"# {meaning[0].upper()}{meaning[1:]}."
            yield f"#{key} = {json.dumps(default, default=str)}\n"


def manual() -> Iterator[str]:
    yield f'.TH GENROUTD 8 "" "genroutd {__version__}"'
    yield ".SH NAME\ngenroutd \\- a mesh routing daemon with no routing table"
    yield ".SH SYNOPSIS\n.B genroutd\n.I COMMAND\n[\\fIARGUMENT\\fR...]"
    yield ".SH COMMANDS"
    for name in FOR_ROUTERS:
        parser = build_parser([name])._subparsers._group_actions[0].choices[name]
        yield f".SS {name}\n.nf"
        for line in parser.format_help().splitlines():
            yield "\\&" + line.replace("\\", "\\e").replace("-", "\\-")
        yield ".fi"
    yield ".SH EXIT STATUS\n0 for success, 1 for a failed check or operation, 2 for bad input."
    yield ".SH FILES"
    for path, meaning in (
        ("/etc/genroutd/genroutd.toml", "The service's config, with every key."),
        ("/var/lib/genroutd/identity.json", "The node's identity, and so its address."),
        ("/usr/share/doc/genroutd/docs", "The manual. Begin with operations.md."),
    ):
        yield f".TP\n.I {path}\n{meaning}"


if __name__ == "__main__":
    os.environ.pop("GENROUTD_SOCKET", None)
    os.environ["COLUMNS"] = "74"
    part = {"requirements": requirements, "config": config, "manual": manual}[sys.argv[1]]
    print(*part(), sep="\n")
