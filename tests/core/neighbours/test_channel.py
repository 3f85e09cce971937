"""Nothing that others send may jam a link's reliable channel, or starve what waits in it."""

import pytest

from genroutd.core.neighbours import handshake
from genroutd.core.neighbours.channel import BATCH_BYTES, MAX_ITEM_BYTES, WINDOW, Channel
from genroutd.sim.links import LinkSpec
from genroutd.wire import WireError
from genroutd.wire.control import pack, unpack
from genroutd.wire.items import Item
from genroutd.wire.packet import TRACE
from tests.core.members.mesh import private, router
from tests.sim.networks import network_of

NO_FRAGMENTS = LinkSpec(mtu=1280)


def batches(channel):
    while batch := channel.start_batch():
        yield batch.items
        channel.acknowledge(channel.number)


def test_items_of_any_size_cross_whole_in_batches_that_fit():
    sender, receiver, got = Channel(), Channel(), []
    sender.is_modern = True
    sizes = 0, BATCH_BYTES - 5, BATCH_BYTES - 4, 2 * BATCH_BYTES, 50_000
    items = [
        (kind, bytes(size)) for kind in (Item.TREES, Item.LOOKUP, Item.ROUTED) for size in sizes
    ]
    for number, item in enumerate(items):
        if item[0] == Item.TREES:
            sender.add_record(number, pack(*item))
        else:
            assert sender.add_message(pack(*item))
    for batch in batches(sender):
        assert sum(map(len, batch)) <= BATCH_BYTES
        got += [receiver.join(one) if one[0] == Item.PART else one for one in map(unpack, batch)]
    assert sorted(filter(None, got)) == sorted(items)
    assert sender.synced


def test_a_lost_batch_holds_up_no_lookup_and_what_needs_order_keeps_it():
    sender, receiver, sent = Channel(), Channel(), []
    sender.is_modern = True
    for kind in Item.ROOM, Item.RECHECK, Item.LOOKUP:
        sender.add_message(pack(kind))
        sent.append(sender.start_batch())

    def arrive(batch):
        return [item[0] for item in receiver.take(batch.number, [*map(unpack, batch.items)])]

    assert [arrive(sent[n]) for n in (1, 2, 2)] == [[], [Item.LOOKUP], []]
    assert (arrive(sent[0]), receiver.taken) == ([Item.ROOM, Item.RECHECK], 3)


@pytest.mark.parametrize(("modern", "window"), [(True, WINDOW), (False, 1)])
def test_the_window_is_bounded_and_release_0_2_gets_one_batch_at_a_time(modern, window):
    channel = Channel()
    channel.is_modern = modern
    for _ in range(2 * WINDOW):
        channel.add_message(pack(Item.LOOKUP))
        channel.start_batch()
    assert len(channel.in_flight) == window
    assert not Channel().take(WINDOW + 1, [(Item.LOOKUP,)])


def test_parts_are_bounded():
    channel = Channel()
    assert channel.join((Item.PART, 0, False, bytes(MAX_ITEM_BYTES))) is None
    for part in (Item.PART, 0, False, b"x"), (Item.PART, 4, False, b""):
        with pytest.raises(WireError):
            channel.join(part)


@pytest.mark.parametrize("flooded", [Item.TREES, Item.LOOKUP, Item.ROUTED])
def test_a_flood_in_one_lane_leaves_the_others_their_turns(flooded):
    channel = Channel()

    def add(kind, key, size):
        if kind == Item.TREES:
            return channel.add_record(key, pack(kind, bytes(size))) is None
        return channel.add_message(pack(kind, bytes(size)))

    for number in range(1000):
        add(flooded, number, 1100)
    others = {Item.TREES, Item.LOOKUP, Item.ROUTED} - {flooded}
    assert all(add(kind, "another", 500) for kind in others)
    soon = [item[1] for _, batch in zip(range(3), batches(channel), strict=False) for item in batch]
    assert others <= set(soon)


@pytest.mark.parametrize("parts", [True, False], ids=["this release", "release 0.2"])
def test_oversize_traces_hold_up_no_revocation_where_fragments_are_dropped(monkeypatch, parts):
    if not parts:
        monkeypatch.setattr(handshake, "TAKES_PARTS", 0)
    network = private("line:4", link=NO_FRAGMENTS)
    network.deliver([("0", "2")])
    with network.acting("0") as (sender, _):
        for _ in range(20):
            sender.wiring.outbox.send(network.node("2").node_id, TRACE, bytes(4 + 13 * 2000))
            sender.wiring.outbox.send(network.node("2").node_id, TRACE, bytes(4 + 13 * 85))
    network.run_for(0.01)
    network.revoke("3", "2")
    network.run_for(0.02)
    assert router(network, "0").roster.register.revocations
    network.run_for(30)
    assert not any(link.channel.in_flight for link in router(network, "2").links.ready)
    assert network.router_counters()["links_suspected"] == 0


def test_a_long_trace_is_answered_where_fragments_are_dropped():
    network = network_of("line:100", chromosomes=2)
    for name in range(99):
        network.shape(str(name + 1), str(name), one_way=True, mtu=1280)
    with network.acting("0") as (sender, now):
        sender.trace(network.node("99").ip, now)
    network.run_for(3)
    (traced,) = network.node("0").traces
    assert len(traced.hops) == 100
