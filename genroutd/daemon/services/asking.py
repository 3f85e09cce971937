"""Putting a question to another node, and waiting for its answer."""

import asyncio

from genroutd.core.services.questions import Topic, Values
from genroutd.daemon.daemon import Daemon
from genroutd.errors import GenroutdError


async def ask_node(
    daemon: Daemon, node_id: int, topic: Topic, values: Values, patience: float
) -> Values | None:
    answer: asyncio.Future[Values | None] = asyncio.get_running_loop().create_future()

    def take(found: Values | None) -> None:
        if not answer.done():
            answer.set_result(found)

    daemon.router.node.set_time(daemon.now())
    daemon.router.questions.ask(node_id, topic, values, take, patience)
    daemon.pump_soon()
    return await answer


async def is_there(daemon: Daemon, node_id: int) -> bool:
    """Release 0.2 answers no question, but it does answer a trace."""
    if not daemon.router.address_cache.address(node_id):
        return False
    try:
        await daemon.commands["trace"]({"ip": str(daemon.router.node.ip_of(node_id))})
    except GenroutdError:
        return False
    return True
