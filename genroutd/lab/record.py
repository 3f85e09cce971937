"""The record of a running testbed: all that is needed to use it, and to remove it."""

import dataclasses
import difflib
import json
import os
import re
import stat
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from genroutd.errors import GenroutdError, InputError
from genroutd.lab.linux import Process, is_privileged
from genroutd.lab.options import Router

VERSION = 1
DEFAULT_QUEUE_PACKETS = 100
MARKER = "GENROUTD_LAB"  # Holds the token, in the environment of what runs in a testbed.
RADIO_INTERFACE = "mesh-radio"


@dataclass
class Node:
    name: str
    index: int
    namespace: str  # A name for `ip netns`; in a user namespace, a path for `nsenter`.
    inode: int  # Of the namespace.
    directory: Path
    arguments: list[str] = field(default_factory=list)
    environment: dict[str, str] = field(default_factory=dict)
    position: tuple[float, float] | None = None
    label: str | None = None
    ip: str | None = None
    process: Process | None = None

    @property
    def namespace_path(self) -> str:
        return os.path.join("/run/netns", self.namespace)

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.alive

    @property
    def pid(self) -> int | None:
        return self.process.pid if self.process and self.running else None

    @property
    def socket(self) -> Path:
        return self.directory / "control.sock"

    @property
    def state_dir(self) -> Path:
        return self.directory / "state"

    @property
    def member_file(self) -> Path:
        return self.directory / "member.toml"

    @property
    def log(self) -> Path:
        return self.directory / "log"


@dataclass
class Link:
    a: str
    b: str
    state: str = "up"
    rate_bps: float = 0
    queue_packets: int = DEFAULT_QUEUE_PACKETS
    delay_ms: float = 0
    loss: float = 0
    loss_back: float = 0

    @property
    def usable(self) -> bool:
        return self.state == "up" and max(self.loss, self.loss_back) < 1

    def loss_from(self, sender: str) -> float:
        return self.loss if sender == self.a else self.loss_back


@dataclass
class Record:
    name: str
    token: str  # Random, so that nothing of an earlier testbed or of anyone else has our names.
    directory: Path
    user_namespace: bool
    radio: bool
    router: Router | None
    arguments: list[str]
    environment: dict[str, str]
    supervisor: Process
    spare_discovery: bool = False
    control_first: bool = False
    hidden_rates: bool = False
    hub: str = ""
    private: bool = False
    nodes: dict[str, Node] = field(default_factory=dict)
    links: dict[frozenset[str], Link] = field(default_factory=dict)

    @property
    def namespace_prefix(self) -> str:
        return f"genroutd-{self.name}-{self.token}-"

    @property
    def socket(self) -> Path:
        return self.directory / "lab.sock"

    @property
    def authority(self) -> Path:
        return self.directory / "authority"

    def node(self, name: str) -> Node:
        """Find a node by its name, or by a label that no other has."""
        if name not in self.nodes:
            labelled = [node for node in self.nodes.values() if node.label == name]
            if len(labelled) == 1:
                return labelled[0]
            near = difflib.get_close_matches(name, self.nodes, n=1)
            hint = f"; did you mean {near[0]!r}?" if near else ""
            raise InputError(f"testbed {self.name} has no node {name!r}{hint}")
        return self.nodes[name]

    def interface(self, name: str, neighbour: str) -> str:
        """Return the interface of node `name` that leads to `neighbour`."""
        return RADIO_INTERFACE if self.radio else f"mesh{self.node(neighbour).index}"

    def interfaces(self, name: str) -> list[str]:
        if self.radio:
            return [RADIO_INTERFACE]
        others = (other for pair in self.links if name in pair for other in pair - {name})
        return [self.interface(name, other) for other in others]

    def save(self) -> None:
        document = vars(self) | {
            "version": VERSION,
            "router": self.router and dataclasses.asdict(self.router),
            "nodes": [vars(node) for node in self.nodes.values()],
            "links": [vars(link) for link in self.links.values()],
        }
        draft = self.directory / "record.new"
        draft.write_text(json.dumps(document, default=str))
        draft.replace(self.directory / "record.json")


def load(directory: Path) -> Record:
    path = directory / "record.json"
    try:
        document = json.loads(path.read_bytes())
        version = document.pop("version")
        if version > VERSION:
            raise GenroutdError(f"{path}: format {version} needs a newer genroutd")
        return _from_document(document)
    except FileNotFoundError:
        others = sorted(found.parent.name for found in directory.parent.glob("*/record.json"))
        advice = "start one with `genroutd lab up`"
        if others:
            advice = f"those that are: {', '.join(others)}; choose one with --name"
        raise GenroutdError(f"no testbed named {directory.name} is up; {advice}") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise DamagedRecord(
            f"{path} is damaged; `genroutd lab down --name {directory.name}` cleans up"
        ) from None


class DamagedRecord(GenroutdError):
    pass


def _from_document(document: dict[str, Any]) -> Record:
    nodes = [Node(**fields) for fields in document.pop("nodes")]
    links = [Link(**fields) for fields in document.pop("links")]
    for node in nodes:
        node.directory = Path(node.directory)
        node.process = Process(*node.process) if node.process else None
        node.position = (node.position[0], node.position[1]) if node.position else None
    document["directory"] = Path(document["directory"])
    document["supervisor"] = Process(*document["supervisor"])
    document["router"] = document["router"] and Router(**document["router"])
    return Record(
        **document,
        nodes={node.name: node for node in nodes},
        links={frozenset((link.a, link.b)): link for link in links},
    )


def home() -> Path:
    """Return the directory that holds this user's testbeds."""
    # Not XDG_RUNTIME_DIR: a testbed must be found from every shell, and outlive a login.
    path = Path("/run/genroutd-lab" if is_privileged() else f"/tmp/genroutd-lab-{os.geteuid()}")
    path.mkdir(mode=0o700, exist_ok=True)
    found = path.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o022:
        raise GenroutdError(f"{path} must be a directory that only this user can write to")
    return path


def directory_of(name: str) -> Path:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,39}", name):
        raise InputError(
            f"{name!r}: a testbed's name is 1 to 40 of A-Z, a-z, 0-9, '_', '.' and '-',"
            " and starts with a letter or digit"
        )
    return home() / name
