"""One TCP connection that is kept busy, and whose bytes are checked."""

import asyncio
import contextlib
import itertools
import socket

from tests.integration.mesh import eventually


class Stream:
    def __init__(self):
        self.blocks = 0
        self.task = None

    async def flows(self, blocks=5):
        """Wait until more blocks have arrived, or fail with what broke the connection."""
        goal = self.blocks + blocks
        await eventually(lambda: self.blocks >= goal or self.task.done(), timeout=60)
        if self.task.done():
            self.task.result()

    async def carry(self, writer, reader):
        for number in itertools.count():
            block = number.to_bytes(4) * 1000
            writer.write(block)
            assert await reader.readexactly(len(block)) == block
            self.blocks += 1
            await asyncio.sleep(0.01)


async def connection(mesh, source, target):
    loop = asyncio.get_running_loop()
    server, client = (mesh.socket(n, socket.AF_INET6, socket.SOCK_STREAM) for n in (target, source))
    server.setblocking(False)
    client.setblocking(False)
    server.bind(("::", 0))
    server.listen()
    async with asyncio.timeout(30):
        await loop.sock_connect(client, (mesh.ip(target), server.getsockname()[1]))
        accepted, _ = await loop.sock_accept(server)
    return client, accepted


@contextlib.asynccontextmanager
async def streaming(mesh, source, target):
    # A new mesh's first packet may wait for seconds. TCP would take that for the round trip, and
    # then wait for a minute after a few losses. So the stream has the second connection.
    for end in await connection(mesh, source, target):
        end.close()
    client, accepted = await connection(mesh, source, target)
    _, writer = await asyncio.open_connection(sock=client)
    reader, far_end = await asyncio.open_connection(sock=accepted)
    stream = Stream()
    stream.task = asyncio.create_task(stream.carry(writer, reader))
    try:
        await stream.flows()
        yield stream
        await stream.flows()
    finally:
        stream.task.cancel()
        writer.close()
        far_end.close()
        await asyncio.gather(stream.task, far_end.wait_closed(), return_exceptions=True)
