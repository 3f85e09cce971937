import asyncio
import json
import socket
from collections import Counter
from contextlib import AsyncExitStack, closing

import pytest

from genroutd.daemon.control.client import ControlClient, NotRunning, request, request_blocking
from genroutd.daemon.control.server import MAX_CONNECTIONS, MAX_REQUEST, ControlServer, answer
from genroutd.daemon.transports.link_local import MAX_QUEUED, BoundedQueue
from genroutd.errors import GenroutdError, InputError


async def echo(request):
    return request.get("text")


def fail(_):
    raise GenroutdError("it failed")


COMMANDS = {"echo": echo, "fail": fail}


@pytest.fixture
async def path(tmp_path):
    path = tmp_path / ("deeper than a socket address can hold " * 4) / "control.sock"
    with closing(ControlServer(path)) as server:
        await server.serve(COMMANDS)
        yield path
    assert not path.exists()


async def test_both_clients_get_results_and_errors(path):
    assert await request(path, "echo", text="é\n") == "é\n"
    assert await asyncio.to_thread(request_blocking, path, "echo", text=[1]) == [1]
    async with ControlClient(path) as client:
        with pytest.raises(GenroutdError, match="it failed") as failure:
            await client.request("fail")
        assert failure.value.exit_status == 1
        with pytest.raises(InputError, match="did you mean echo"):
            await client.request("ecko")


async def test_the_socket_is_its_owners_alone(path):
    assert path.stat().st_mode & 0o777 == 0o600


async def test_a_second_server_is_refused_and_the_first_goes_on(path):
    with pytest.raises(GenroutdError, match="another daemon"):
        ControlServer(path)
    assert await request(path, "echo", text=1) == 1


async def test_a_stale_socket_is_replaced_and_a_file_is_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind("stale")
    with pytest.raises(NotRunning, match="no daemon is listening"):
        await request(tmp_path / "stale", "echo")
    ControlServer(tmp_path / "stale").close()
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(GenroutdError, match="not a socket"):
        ControlServer(tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.parametrize(
    "line", [b"", b"\xff", b"[]", b'{"command": []}', b"[" * 99_999, b"9" * 9999], ids=len
)
async def test_a_malformed_request_is_an_error(line):
    assert json.loads(await answer(COMMANDS, line))["exit_status"] == 2


async def test_requests_and_connections_are_bounded(path):
    with pytest.raises(GenroutdError, match=r"at most|closed the connection"):
        await request(path, "echo", text="x" * MAX_REQUEST)
    async with AsyncExitStack() as stack:
        for _ in range(MAX_CONNECTIONS):
            client = await stack.enter_async_context(ControlClient(path))
            await client.request("echo")
        with pytest.raises(GenroutdError, match=r"connections|closed the connection"):
            await request(path, "echo")


def test_the_queue_of_control_datagrams_drops_and_counts_what_does_not_fit():
    counters = Counter()
    queue = BoundedQueue(counters, "drops")
    for number in range(MAX_QUEUED + 7):
        queue.put_nowait(number)
    assert (queue.qsize(), counters["drops"]) == (MAX_QUEUED, 7)
