"""Answers that take a while or are long, in parts that each fit a datagram.

A question is `[token, offset, argument]`, and its answer `[total, part]`. The token names one
making of the answer, which is kept for a while, so that its parts match and a repeat costs nothing.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable

from genroutd.core.base.bounded import Cache, Rate
from genroutd.core.services.questions import Question, Reply, Topic, Values
from genroutd.daemon.daemon import Daemon
from genroutd.daemon.services.asking import ask_node
from genroutd.wire import WireError
from genroutd.wire.control import fields, pack, unpack

PART_BYTES, MAX_BYTES = 900, 512 * 1024
PARTS_AT_ONCE = 8
MAX_KEPT, KEPT_FOR, MADE_A_SECOND = 32, 30.0, 5

Maker = Callable[[int, int], Awaitable[Values]]  # From the asker and the argument.


def serve(daemon: Daemon, topic: Topic, make: Maker) -> None:
    kept: Cache[tuple[int, int], asyncio.Future[bytes]] = Cache(MAX_KEPT)
    rate = Rate(MADE_A_SECOND, MAX_KEPT)

    async def make_whole(asker: int, argument: int) -> bytes:
        return pack(*await make(asker, argument))

    async def send(answer: Awaitable[bytes], offset: int, reply: Reply) -> None:
        whole = await answer
        daemon.router.node.set_time(daemon.now())
        reply((len(whole), whole[offset : offset + PART_BYTES]))
        daemon.pump_soon()

    def on_question(question: Question, reply: Reply) -> None:
        token, offset, argument = fields(question.values, (int, int, int), 0)
        if (key := (question.asker, token)) not in kept and not offset:
            if question.asker != daemon.router.node.id and not rate.allows(daemon.now()):
                daemon.counters["dropped_question_rate"] += 1
                return
            kept.put(key, asyncio.ensure_future(make_whole(question.asker, argument)))
            asyncio.get_running_loop().call_later(KEPT_FOR, kept.pop, key, None)
        if answer := kept.get(key):
            daemon.spawn(send(answer, offset, reply))

    daemon.router.questions.answer(topic, on_question)


async def fetch(
    daemon: Daemon, node_id: int, topic: Topic, argument: int, deadline: Callable[[float], float]
) -> Values | None:
    """`deadline` is given the time of the last progress, and may move. Raises `WireError`."""
    token, room = secrets.randbits(32), asyncio.Semaphore(PARTS_AT_ONCE)
    heard_at = daemon.now()

    async def part(offset: int) -> tuple[int, bytes] | None:
        nonlocal heard_at
        async with room:
            while (left := deadline(heard_at) - daemon.now()) > 0:
                if got := await ask_node(daemon, node_id, topic, (token, offset, argument), left):
                    total, content = fields(got, (int, bytes), 0)
                    heard_at = daemon.now()
                    return total, content
                await asyncio.sleep(0.05)  # Too many questions may be open.
        return None

    if not (first := await part(0)):
        return None
    if first[0] > MAX_BYTES:
        raise WireError("too long an answer")
    parts = [first, *await asyncio.gather(*map(part, range(PART_BYTES, first[0], PART_BYTES)))]
    return unpack(b"".join(one[1] for one in parts if one)) if all(parts) else None
