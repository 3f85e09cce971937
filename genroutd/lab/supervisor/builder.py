"""The changes that the supervisor makes to a testbed. Each public method is one request."""

import dataclasses
import os
import shlex
import shutil
from collections.abc import Sequence
from typing import Any

from genroutd.daemon.config.options import MAX_NAME
from genroutd.errors import GenroutdError, InputError
from genroutd.lab.network import limits, namespaces
from genroutd.lab.network.media import Cables, Radio, netlink_in
from genroutd.lab.options import LinkChange, set_flag
from genroutd.lab.record import Link, Node, Record
from genroutd.lab.supervisor import foreign
from genroutd.lab.supervisor.fork_server import ForkServer, Launch

MAX_NODE_NAME = 1000

# Link-local addresses are usable at once, and the kernel itself sends next to nothing.
_SYSCTLS = {
    "ipv6/conf/all/disable_ipv6": 0,
    "ipv6/conf/default/disable_ipv6": 0,
    "ipv6/conf/all/accept_dad": 0,
    "ipv6/conf/default/accept_dad": 0,
    "ipv6/conf/default/router_solicitations": 0,
}
_FORWARDING = {"ipv6/conf/all/forwarding": 1, "ipv4/ip_forward": 1}

# Nothing outside a testbed can reach its links, so it consents on the user's behalf.
_CONSENT = "--open", "--clear-peers"


class Builder:
    def __init__(self, record: Record, fork_server: ForkServer) -> None:
        self._record = record
        self._fork_server = fork_server
        self._medium = Radio(record) if record.radio else Cables(record)

    def add_nodes(self, nodes: list[dict[str, Any]]) -> None:
        record = self._record
        limits.check_size(len(record.nodes) + len(nodes), record.radio)
        for fields in nodes:
            name = fields["name"]
            if name in record.nodes:
                raise InputError(f"testbed {record.name} already has a node {name!r}")
            if not 0 < len(name) <= MAX_NODE_NAME or "\0" in name:
                raise InputError(
                    f"{name!r:.60}: a node's name has 1 to {MAX_NODE_NAME} characters and no NUL"
                )
            # Users' names go into no path, interface or namespace: the index stands for them.
            index = len(record.nodes)
            namespace = namespaces.create(
                None if record.user_namespace else f"{record.namespace_prefix}{index}",
                _SYSCTLS | (_FORWARDING if record.router else {}),
            )
            directory = record.directory / str(index)
            node = Node(index=index, namespace=namespace, inode=0, directory=directory, **fields)
            node.inode = os.stat(node.namespace_path).st_ino
            record.nodes[name] = node
            directory.mkdir()
            with netlink_in(node) as netlink:
                netlink.link("set", index=1, state="up")
                if record.router and not record.router.address:
                    netlink.addr("add", index=1, address=foreign.assigned_ip(node), prefixlen=128)
            self._medium.add_node(node)

    def set_links(self, changes: list[dict[str, Any]]) -> None:
        for fields in changes:
            self._record.node(fields["a"])
            self._record.node(fields["b"])
        links = {}
        for change in (LinkChange(**fields) for fields in changes):
            pair = frozenset((change.a, change.b))
            link = links[pair] = self._record.links.setdefault(pair, Link(change.a, change.b))
            if link.a != change.a:
                change = dataclasses.replace(
                    change, a=link.a, b=link.b, loss=change.loss_back, loss_back=change.loss
                )
            vars(link).update({key: v for key, v in vars(change).items() if v is not None})
        self._medium.apply(list(links.values()))

    def start(self, names: list[str], keep_state: bool, program: Sequence[str] = ()) -> None:
        nodes = list(map(self._record.node, names))
        for node in nodes:
            if node.running:
                raise GenroutdError(f"node {node.name!r} is already running")
        if self._record.private and nodes:
            from genroutd.lab.supervisor.members import admit

            asked = [(n, [_name_flag(n), *self._record.arguments, *n.arguments]) for n in nodes]
            admit(self._record.authority, asked, keep_state)
        for node in nodes:
            if not keep_state:
                shutil.rmtree(node.state_dir, ignore_errors=True)
            node.state_dir.mkdir(mode=0o700, exist_ok=True)
            environment = self._record.environment | node.environment
            launch = Launch(
                self._command(node, program), node.namespace_path, environment, node.log
            )
            node.process = self._fork_server.start(launch)

    def note(self, ips: dict[str, str], positions: dict[str, tuple[float, float]]) -> None:
        for name, ip in ips.items():
            self._record.node(name).ip = ip
        for name, position in positions.items():
            self._record.node(name).position = position

    def _command(self, node: Node, program: Sequence[str]) -> str | list[str]:
        record = self._record
        extra = [*record.arguments, *node.arguments]
        if record.router:
            return f"{foreign.expand(record.router.start, record, node)} {shlex.join(extra)}"
        places = [f"--state-dir={node.state_dir}", f"--socket={node.socket}"]
        who = f"--member-file={node.member_file}" if node.member_file.exists() else _name_flag(node)
        words = ["run", "mesh*", *places, who, *extra]
        if not program:
            return [*words, *_CONSENT]
        # `program` may be a release that has no such flags, and needs none.
        asks = f"{shlex.join([*program, 'run', '--help'])} | grep -q -e {_CONSENT[0]}"
        return f"exec {shlex.join([*program, *words])} $({asks} && echo {shlex.join(_CONSENT)})"


def _name_flag(node: Node) -> str:
    # A map of a real mesh has addresses for ids, and those would make poor names.
    name = node.label if node.label and ":" in node.name else node.name
    shown = "".join(filter(str.isprintable, name)).encode()[:MAX_NAME]
    return set_flag("name", shown.decode(errors="ignore").strip() or str(node.index))
