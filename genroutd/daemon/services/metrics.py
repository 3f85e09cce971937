"""Prometheus metrics over HTTP, when `metrics_port` is set."""

import asyncio
import re
import socket
from collections.abc import Iterator
from typing import Any

from genroutd.daemon.services.service import Service
from genroutd.errors import GenroutdError

MAX_CONNECTIONS = 16
MAX_REQUEST = 8192
TIMEOUT = 5.0

# Key in `neighbours`, metric, scale to the metric's unit, help.
_OF_NEIGHBOURS = (
    ("cost", "cost", 1, "Cost of the link; a good one is 10"),
    ("rtt_ms", "rtt_seconds", 0.001, "Round-trip time of the link"),
    ("loss", "loss_ratio", 1, "Share of datagrams that the link loses"),
    ("rate_bps", "rate_bytes_per_second", 1 / 8, "Rate of the link"),
    ("load_bps", "load_bytes_per_second", 1 / 8, "What this node sends on the link"),
    ("use", "use_ratio", 1, "Share of the link's time that is in use, by anyone"),
    ("queue_ms", "queue_seconds", 0.001, "Time that data waits to cross the link"),
)


class _Snapshot:
    """A collector, in prometheus-client's sense."""

    def __init__(self, status: dict[str, Any], neighbours: list[dict[str, Any]]) -> None:
        self._status = status
        self._neighbours = neighbours

    def collect(self) -> Iterator[Any]:
        from prometheus_client import PROCESS_COLLECTOR
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily

        from genroutd.daemon.reports.counters import MEANINGS

        status = self._status
        about = {key: str(status[key]) for key in ("ip", "name", "scheme", "version")}
        yield InfoMetricFamily("genroutd", "The node", about)
        for key, meaning in (
            ("converged", "1 if the node's addresses have settled"),
            ("epoch", "Number of the current epoch"),
            ("neighbours", "Neighbours"),
            ("authenticated", "1 if the node has a shared key"),
        ):
            yield GaugeMetricFamily(f"genroutd_{key}", meaning, float(status[key] or 0))
        for name, count in sorted(status["counters"].items()):
            metric = "genroutd_" + re.sub("[^a-z0-9_]", "_", name.lower())
            yield CounterMetricFamily(metric, MEANINGS.get(name, name), count)
        labels = ("ip", "name", "interface")
        for key, metric, scale, meaning in _OF_NEIGHBOURS:
            family = GaugeMetricFamily(f"genroutd_neighbour_{metric}", meaning, labels=labels)
            for row in self._neighbours:
                if row.get(key) is not None:
                    family.add_metric([str(row[label]) for label in labels], row[key] * scale)
            yield family
        sources = InfoMetricFamily("genroutd_neighbour_rate", "Whence the rate", labels=labels)
        for row in self._neighbours:
            sources.add_metric(
                [str(row[label]) for label in labels], {"source": row["rate_source"]}
            )
        yield sources
        yield from PROCESS_COLLECTOR.collect()


def render(status: dict[str, Any], neighbours: list[dict[str, Any]]) -> bytes:
    from prometheus_client import generate_latest  # Costs memory, so only when asked for.

    return generate_latest(_Snapshot(status, neighbours))


class Metrics(Service):
    """Serves on the daemon's own loop: the library's server would read the router from threads."""

    def start(self) -> None:
        self._endpoint: tuple[str, int] | None = None
        self._listener: socket.socket | None = None
        self._server: asyncio.Server | None = None
        self._connections = 0
        self.reload()

    def reload(self) -> None:
        config = self.daemon.config
        endpoint = (config.metrics_address, config.metrics_port) if config.metrics_port else None
        if endpoint == self._endpoint:
            return
        self.stop()
        if endpoint:
            family = socket.AF_INET6 if ":" in endpoint[0] else socket.AF_INET
            try:
                self._listener = socket.create_server(endpoint, family=family)
            except OSError as error:
                raise GenroutdError(f"metrics_port: cannot listen: {error.strerror}") from None
            import prometheus_client  # noqa: F401  Now, not as a pause in the first scrape.

            self._endpoint = endpoint
            self.daemon.spawn(self._serve(self._listener))

    def stop(self) -> None:
        for opened in self._server, self._listener:
            if opened:
                opened.close()
        self._server = self._listener = self._endpoint = None

    async def _serve(self, sock: socket.socket) -> None:
        """`reload` has bound the socket, so that it could refuse a port that is taken."""
        if sock is self._listener:
            self._server = await asyncio.start_server(self._answer, sock=sock, limit=MAX_REQUEST)

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._connections += 1
        try:
            if self._connections <= MAX_CONNECTIONS:
                async with asyncio.timeout(TIMEOUT):
                    writer.write(self._response(await reader.readuntil(b"\r\n\r\n")))
                    writer.close()
                    await writer.wait_closed()
        except (OSError, EOFError, asyncio.LimitOverrunError):
            pass  # The client was too slow, has gone, or sent too much.
        finally:
            self._connections -= 1
            writer.transport.abort()

    def _response(self, request: bytes) -> bytes:
        if re.match(rb"GET /metrics[ ?]", request):
            verdict, body = "200 OK", render(self.daemon.status(), self.daemon.router.neighbours())
        else:
            verdict, body = "404 Not Found", b"Try GET /metrics\n"
        head = (
            f"HTTP/1.1 {verdict}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
            f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        return head.encode() + body
