"""A running testbed, as the commands and the Python API see it."""

import asyncio
import contextlib
import signal
import socket
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from genroutd.daemon.control.client import request
from genroutd.errors import GenroutdError, InputError
from genroutd.lab import linux, record
from genroutd.lab.network import limits
from genroutd.lab.options import LabOptions, LinkChange, NodeOptions, Router
from genroutd.lab.record import Link, Node
from genroutd.lab.supervisor import foreign, launcher, plan
from genroutd.lab.waiting import Progress, map_bounded, no_progress, until_none

if TYPE_CHECKING:
    import networkx as nx

START_TIMEOUT_S = 120
STOP_TIMEOUT_S = 20
_BATCH = 100  # Nodes or links in a request, between two reports of progress.


class Lab:
    """A testbed. Get one from `up` or `open`; leaving `async with` removes it."""

    def __init__(self, own: record.Record, supervisor: "subprocess.Popen[str] | None" = None):
        self._record = own
        self._supervisor = supervisor

    @classmethod
    def open(cls, name: str = "lab") -> Self:
        """Attach to a testbed that is up."""
        own = record.load(record.directory_of(name))
        if not own.supervisor.alive:
            raise GenroutdError(
                f"testbed {name} has died; `genroutd lab down --name {name}` cleans up"
            )
        return cls(own)

    @classmethod
    async def up(
        cls,
        graph: "nx.Graph[Any]",
        options: LabOptions | None = None,
        progress: Progress = no_progress,
    ) -> Self:
        """Build a testbed, and return when each router has an address. See `converged`."""
        options = options or LabOptions()
        nodes, links, started = plan.plan(graph, options)
        limits.check_machine(len(nodes), len(links))
        supervisor = launcher.launch(options)
        lab = cls(record.load(record.directory_of(options.name)), supervisor)
        try:
            await lab._in_batches("add_nodes", "nodes", nodes, "making nodes", progress)
            changes = [vars(link) for link in links]
            await lab._in_batches("set_links", "changes", changes, "laying links", progress)
            await lab._start(started, progress)
            if options.detach:
                await lab.detach()
        except BaseException:
            lab._remove()
            raise
        return lab

    async def detach(self) -> None:
        """Let the testbed outlive this process."""
        await launcher.ask(self._record, "detach")

    async def down(self) -> None:
        self._remove()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.down()

    def _remove(self) -> None:
        launcher.remove(self.name, self._record.token)
        if self._supervisor and self._supervisor.stdin:
            self._supervisor.stdin.close()
            self._supervisor.wait()

    # What there is.

    @property
    def name(self) -> str:
        return self._record.name

    @property
    def router(self) -> Router | None:
        return self._record.router

    @property
    def radio(self) -> bool:
        return self._record.radio

    @property
    def authority(self) -> Path | None:
        """The folder for `genroutd members`, if the mesh is private."""
        return self._record.authority if self._record.private else None

    @property
    def user_namespace(self) -> bool:
        return self._record.user_namespace

    @property
    def nodes(self) -> Mapping[str, Node]:
        return self._record.nodes

    @property
    def links(self) -> list[Link]:
        return list(self._record.links.values())

    def refresh(self) -> None:
        """Learn of the changes that other processes have made."""
        self._record = record.load(self._record.directory)

    def node(self, name: str) -> Node:
        return self._record.node(name)

    def link(self, a: str, b: str) -> Link | None:
        return self._record.links.get(frozenset((self.node(a).name, self.node(b).name)))

    def interface(self, name: str, neighbour: str) -> str:
        return self._record.interface(name, neighbour)

    def ip(self, name: str) -> str:
        ip = self.node(name).ip
        if ip is None:
            raise GenroutdError(f"node {name!r} has no address, since it has never been started")
        return ip

    def graph(self) -> "nx.Graph[str]":
        """Return the running nodes, and the links between them that carry packets both ways."""
        return self._graph(link for link in self.links if link.usable)

    def weakly_linked(self) -> list[str]:
        """Return the running nodes that only hopeless links reach."""
        from genroutd.topology.best_paths import weakly_linked

        return weakly_linked(self._graph(link for link in self.links if link.state == "up"))

    def _graph(self, links: Iterable[Link]) -> "nx.Graph[str]":
        import networkx as nx  # `lab exec` and the daemons' parent do without it.

        graph: nx.Graph[str] = nx.Graph()
        graph.add_nodes_from(name for name, node in self.nodes.items() if node.running)
        if hub := self._record.hub:
            links = [Link(hub, name) for name in graph if name != hub]
        for link in links:
            if link.a in graph and link.b in graph:
                losses = {link.a: link.loss, link.b: link.loss_back}
                graph.add_edge(link.a, link.b, lossy=any(losses.values()), loss_from=losses)
        return graph

    async def converged(self, timeout: float = 120, progress: Progress = no_progress) -> None:
        """Wait until the routers have settled on the network as it is now."""
        from genroutd.lab import convergence

        await convergence.wait(self, timeout, progress)

    def require_running(self, name: str) -> None:
        """Raise an error with the end of the node's log, unless its router runs."""
        node = self.node(name)
        if not node.running:
            lines = node.log.read_text(errors="replace").splitlines() if node.log.exists() else []
            said = "".join(f"\n  {line}" for line in lines[-5:])
            raise GenroutdError(f"the router of node {name!r} is not running{said and ':'}{said}")

    # Using a node.

    async def ask(self, name: str, command: str, /, **fields: Any) -> Any:
        """Send a request to the control socket of a node's daemon."""
        if self.router:
            raise GenroutdError(f"testbed {self.name} runs another router, which has no {command}")
        return await request(self.node(name).socket, command, **fields)

    async def path(self, source: str, target: str) -> list[str]:
        """Return the nodes that a real probe crossed, with both ends."""
        names = {node.ip: name for name, node in self.nodes.items()}
        traced = await self.ask(source, "trace", ip=self.ip(target))
        return [names.get(hop["ip"], hop["ip"]) for hop in traced["path"]]

    def command(self, name: str, arguments: Sequence[str]) -> list[str]:
        """Return the command line that runs `arguments` in a node."""
        node = self.node(name)
        variables = [f"GENROUTD_SOCKET={node.socket}", f"{record.MARKER}={self._record.token}"]
        if self.user_namespace:
            user = f"--user=/proc/{self._record.supervisor.pid}/ns/user"
            enter = ["nsenter", user, "--preserve-credentials", f"--net={node.namespace}", "--"]
        elif ip := linux.find_program("ip"):  # It also gives the command the node's /sys.
            enter = [ip, "netns", "exec", node.namespace]
        else:
            enter = ["nsenter", f"--net={node.namespace_path}", "--"]
        return ["env", *variables, f"PATH={linux.search_path()}", *enter, *arguments]

    def socket(self, name: str, family: int, kind: int, protocol: int = 0) -> socket.socket:
        """Return an ordinary socket that lives in a node."""
        return launcher.borrow_socket(self._record, name, (family, kind, protocol))

    def inside(self, name: str) -> contextlib.AbstractContextManager[None]:
        """Put this thread in a node's namespace for a while. This needs root."""
        return linux.inside(self.node(name).namespace_path)

    # Changing it.

    async def set_link(self, a: str, b: str, *, one_way: bool = False, **values: Any) -> None:
        """Change a link, or make one. `values` are those of `LinkChange`."""
        if not one_way:
            values.setdefault("loss_back", values.get("loss"))
        await self.set_links([LinkChange(a, b, **values)])

    async def set_links(self, changes: Iterable[LinkChange]) -> None:
        await self._change("set_links", changes=[vars(change) for change in changes])

    async def raise_links(self) -> None:
        await self.set_links(LinkChange(link.a, link.b, state="up") for link in self.links)

    async def place(self, positions: Mapping[str, tuple[float, float]]) -> None:
        """Record where nodes are, for pictures."""
        await self._change("note", ips={}, positions=dict(positions))

    def signal(self, name: str, number: int) -> None:
        self.require_running(name)
        process = self.node(name).process
        assert process
        process.signal(number, group=True)

    async def kill(self, name: str) -> None:
        """End a node's router without warning. Its links keep their carrier."""
        await self._end(name, signal.SIGKILL)

    async def stop(self, name: str) -> None:
        await self._end(name, signal.SIGTERM)

    async def start(
        self, name: str, *, keep_state: bool = True, program: Sequence[str] = ()
    ) -> None:
        """Start a node's router, and return when it has an address.

        `program` is a command to run this once in place of `genroutd`, such as another release.
        """
        if program and self.router:
            raise InputError(f"testbed {self.name} runs another router, by its own command")
        await self._start([name], no_progress, keep_state, program)

    async def restart(self, name: str, *, keep_state: bool = True) -> None:
        if self.node(name).running:
            await self.stop(name)
        await self.start(name, keep_state=keep_state)

    async def join(
        self, name: str, neighbours: Iterable[str] = (), options: NodeOptions | None = None
    ) -> None:
        """Add a node, with a link to each of `neighbours`."""
        options = options or NodeOptions()
        links = [LinkChange(name, self.node(other).name) for other in neighbours]
        await self._change("add_nodes", nodes=[plan.node_fields(name, options)])
        await self.set_links(links)
        if options.start:
            await self.start(name)

    async def _change(self, request: str, **arguments: Any) -> None:
        await launcher.ask(self._record, request, **arguments)
        self.refresh()

    async def _in_batches(
        self, request: str, key: str, items: Sequence[Any], stage: str, progress: Progress
    ) -> None:
        for first in range(0, len(items), _BATCH):
            await self._change(request, **{key: items[first : first + _BATCH]})
            progress(stage, min(first + _BATCH, len(items)), len(items))

    async def _end(self, name: str, number: int) -> None:
        self.signal(name, number)
        node = self.node(name)

        async def obstacle() -> str | None:
            return f"the router of node {name!r} has not stopped" if node.running else None

        await until_none(obstacle, STOP_TIMEOUT_S)

    async def _start(
        self,
        names: list[str],
        progress: Progress,
        keep_state: bool = True,
        program: Sequence[str] = (),
    ) -> None:
        await self._change("start", names=names, keep_state=keep_state, program=list(program))
        ips: dict[str, str] = {}

        async def learn(name: str) -> None:
            async def obstacle() -> str | None:
                ip = await self._address(name)
                self.require_running(name)
                if ip is None:
                    return f"the router of node {name!r} has no address"
                ips[name] = ip
                return None

            await until_none(obstacle, START_TIMEOUT_S)
            progress("starting routers", len(ips), len(names))

        await map_bounded(learn, names, 8)
        await self._change("note", ips=ips, positions={})

    async def _address(self, name: str) -> str | None:
        node = self.node(name)
        if self.router is None:
            with contextlib.suppress(GenroutdError):
                return str((await self.ask(name, "status"))["ip"])
            return None
        if self.router.address is None:
            return foreign.assigned_ip(node)
        script = foreign.expand(self.router.address, self._record, node)
        command = self.command(name, ["sh", "-c", script])
        with contextlib.suppress(subprocess.TimeoutExpired):
            done = await asyncio.to_thread(subprocess.run, command, capture_output=True, timeout=10)
            return foreign.find_ip(done.stdout.decode(errors="replace"))
        return None
