"""A daemon's life: start, reload and stop."""

import asyncio
import contextlib
import errno
import gc
import random
import resource
import signal
import socket
import stat
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

import uvloop

from genroutd import __version__
from genroutd.core.base.identity import is_valid_id, new_id
from genroutd.core.base.settings import SettingError, refuse_idle
from genroutd.core.router import Router
from genroutd.daemon.config.options import Config
from genroutd.daemon.control.server import ControlServer
from genroutd.daemon.daemon import Daemon
from genroutd.daemon.linux import systemd
from genroutd.daemon.linux.device import Device
from genroutd.daemon.linux.instance import INSTANCES, Instance
from genroutd.daemon.linux.netlink import Netlink
from genroutd.daemon.linux.tun import Tun
from genroutd.daemon.reports.log import Logger
from genroutd.daemon.services.catalogue import SERVICES
from genroutd.daemon.services.exit import with_chosen_exit
from genroutd.daemon.state import State, other_address
from genroutd.errors import GenroutdError, InputError

LEAVING_TIME = 0.3  # For the neighbours to move their traffic to other paths.
COLLECTION_GAP = 120.0
SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


def run(
    config: Config,
    *,
    ready: Callable[[], object] | None = None,
    reload: Callable[[], Config] | None = None,
) -> None:
    """Run a daemon until SIGTERM or SIGINT. `reload` gives the config to take on SIGHUP."""
    uvloop.run(_live(config, ready, reload or (lambda: config)))


async def _live(
    config: Config, ready: Callable[[], object] | None, reload: Callable[[], Config]
) -> None:
    loop = asyncio.get_running_loop()
    with ExitStack() as stack:
        log = stack.enter_context(closing(Logger()))
        keys = config.read_keys()
        state = stack.enter_context(closing(State(config.state_dir)))
        server = stack.enter_context(closing(ControlServer(config.socket)))
        daemon = _start_daemon(with_chosen_exit(config, state), keys, state, log, stack)
        for kind in SERVICES:
            service = kind(daemon)
            service.start()
            stack.callback(service.stop)
            daemon.services.append(service)
        if daemon.instance != state.read_instance():
            state.write_instance(daemon.instance)
        daemon.commands["reload"] = lambda _: _reload(daemon, reload)
        loop.set_exception_handler(lambda _, context: _on_exception(daemon, context))
        loop.add_signal_handler(signal.SIGHUP, _on_hangup, daemon, reload)
        loop.add_signal_handler(signal.SIGTERM, daemon.stopping.set)
        loop.add_signal_handler(signal.SIGINT, daemon.stopping.set)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
        daemon.pump()
        await server.serve(daemon.commands)

        gc.freeze()  # A full collection would otherwise walk every module, and stall packets.
        log.info("life", f"genroutd {__version__} is ready as {daemon.router.ip}")
        _warn_of_config(daemon)
        systemd.notify("READY=1", f"STATUS=Routing as {daemon.router.ip}")
        daemon.spawn(systemd.feed_watchdog())
        daemon.spawn(_collect_garbage())
        if ready:
            ready()
        await daemon.stopping.wait()
        await _leave(daemon)


async def _collect_garbage() -> None:
    """Closed links and netlink messages are cycles, of which Python would let megabytes gather."""
    while True:
        await asyncio.sleep(COLLECTION_GAP)
        gc.collect()


def _start_daemon(
    config: Config, keys: tuple[bytes, ...], state: State, log: Logger, stack: ExitStack
) -> Daemon:
    _allow_all_descriptors()
    netlink = stack.enter_context(closing(Netlink()))
    rng = random.SystemRandom()  # The handshake's cookies must be unpredictable.
    name = config.name or socket.gethostname().partition(".")[0]
    node_id = _identity(config, state, log)
    router = Router(
        node_id,
        config.settings,
        rng,
        Daemon.now(),
        name=name,
        keys=keys,
        membership=config.membership,
    )
    instance, tun = _take_instance(config, state, log)
    gen0 = _set_up(tun, config, router, netlink) if tun else None
    daemon = Daemon(
        router,
        config,
        keys,
        log=log,
        state=state,
        netlink=netlink,
        instance=instance,
        tun=tun,
        device=gen0,
    )
    return stack.enter_context(closing(daemon))


def _identity(config: Config, state: State, log: Logger) -> int:
    if config.membership and config.join:
        from genroutd.daemon.members.invitation import keep_membership

        keep_membership(state, config.settings.prefix, config.membership)
    node_id = state.read_identity()
    given = config.membership.certificate.node if config.membership else None
    if given and node_id is None:
        state.write_identity(node_id := given)
    elif given and node_id and given != node_id:
        source = config.member_file or "its membership"
        raise other_address(source, "add", config.settings.prefix, node_id, state)
    elif node_id is None:
        node_id = new_id(random.SystemRandom())
        state.write_identity(node_id)
        log.info("life", f"{state.directory} held no identity, so this node has a new one")
    elif not is_valid_id(node_id):
        raise GenroutdError(f"{state.directory}: {node_id:x} cannot be a node's identity")
    return node_id


def _allow_all_descriptors() -> None:
    """Each interface has several sockets, and the usual soft limit is for select()."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _take_instance(config: Config, state: State, log: Logger) -> tuple[Instance, Tun | None]:
    """A daemon keeps the one that it had, since its guards and the host's own rules name that."""
    choices = list(dict.fromkeys([state.read_instance(), *INSTANCES]))
    for instance in choices if config.tun != "off" else ():
        try:
            return instance, Tun(instance.device)
        except OSError as error:
            if error.errno == errno.EBUSY and instance != choices[-1]:
                continue
            needs = "it needs CAP_NET_ADMIN, access to /dev/net/tun, and the name to be free"
            problem = f"cannot make {instance.device} ({error.strerror}): {needs}"
        if config.tun == "require":
            raise GenroutdError(problem)
        log.warning("device", f"{problem}. This node forwards and traces, but has no IP of its own")
        break
    taken = {name for _, name in socket.if_nameindex()}
    return next((one for one in choices if one.device not in taken), choices[0]), None


def _set_up(tun: Tun, config: Config, router: Router, netlink: Netlink) -> Device:
    try:
        device = Device(netlink, tun, config.mtu)
        device.add_address(f"{router.ip}/64")
    except OSError as error:
        problem = f"cannot give {tun.name} its address ({error.strerror})"
        raise GenroutdError(f"{problem}; check net.ipv6.conf.default.disable_ipv6") from None
    return device


def _warn_of_config(daemon: Daemon) -> None:
    config = daemon.config
    if not daemon.keys:
        advice = "`genroutd members` makes a private mesh, and `genroutd keygen` a shared key"
        daemon.log.warning("key", f"no key: anyone on a link can join the mesh; {advice}")
    try:
        refuse_idle(config.settings.changed(), [config.settings.scheme])
    except SettingError as error:  # A config that has had it must still start.
        daemon.log.warning("config", str(error))
    for path in filter(None, (config.key_file, config.member_file, config.member_key_file)):
        with contextlib.suppress(OSError):
            if path.stat().st_mode & stat.S_IROTH:
                text = f"every user of this host can read {path}; `chmod o-r` it"
                daemon.log.warning("key", text)


def _reload(daemon: Daemon, load: Callable[[], Config]) -> None:
    systemd.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
    old = daemon.config, daemon.keys
    try:
        config = with_chosen_exit(load(), daemon.state)
        if fixed := daemon.config.needs_restart(config):
            raise InputError(f"{', '.join(fixed)}: changes only with a restart")
        try:
            daemon.reconfigure(config, config.read_keys())
        except GenroutdError:
            if daemon.config is not old[0]:
                daemon.reconfigure(*old)
            raise
    except (GenroutdError, OSError) as error:
        daemon.counters["reloads_refused"] += 1
        daemon.log.warning("reload", f"reload refused, and the old config stays: {error}")
        raise (error if isinstance(error, GenroutdError) else GenroutdError(error)) from None
    finally:
        systemd.notify("READY=1")
    daemon.counters["reloads"] += 1
    daemon.log.info("reload", "config reloaded")
    _warn_of_config(daemon)


def _on_hangup(daemon: Daemon, load: Callable[[], Config]) -> None:
    with contextlib.suppress(GenroutdError):  # It is in the log.
        _reload(daemon, load)


def _on_exception(daemon: Daemon, context: dict[str, Any]) -> None:
    daemon.report_fault(context.get("exception") or RuntimeError(context["message"]))


async def _leave(daemon: Daemon) -> None:
    systemd.notify("STOPPING=1")
    daemon.log.info("life", "stopping")
    if daemon.router.neighbours():
        daemon.router.leave(daemon.now())
        daemon.pump()
        daemon.stopping.clear()  # A second signal cuts the wait short.
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(daemon.stopping.wait(), LEAVING_TIME)
        daemon.stopping.set()  # By this the services tell a stop from a failure.
    daemon.router.close(daemon.now())
    daemon.flush()
