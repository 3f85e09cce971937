"""Two routers joined by hand, so that their datagrams can be kept, replayed and damaged."""

from random import Random

import msgpack
import pytest

from genroutd.core.base.outputs import SendControl, SendData
from genroutd.core.base.settings import SettingError, Settings
from genroutd.core.router import Router
from genroutd.sim.traffic import labelled_packet
from genroutd.wire.control import OPEN, unpack

KEY, OTHER_KEY = bytes(32), bytes(range(32))


class Pair:
    def __init__(self, keys=((), ()), settings=({}, {}), rewrite=lambda datagram: datagram):
        self.now = 0.0
        self.keys, self.settings, self.rewrite = keys, settings, rewrite
        self.heard = ([], [])  # Every output that has come to each side.
        self.rng = Random(1)
        self.routers = [self.start(0), self.start(1)]

    def start(self, side):
        settings, rng = Settings(**self.settings[side]), Random(self.rng.random())
        router = Router(side + 1, settings, rng, self.now, name=f"n{side}", keys=self.keys[side])
        router.interface_up("e", self.now, address=f"fe80::{side}")
        return router

    def give(self, side, output, sender=None):
        router = self.routers[side]
        receive = router.receive_data if isinstance(output, SendData) else router.receive_control
        receive("e", sender or f"fe80::{1 - side}", output.datagram, self.now)

    def run(self, seconds, connected=True):
        for _ in range(round(seconds / 0.005)):
            self.now += 0.005
            for side, router in enumerate(self.routers):
                router.advance(self.now)
                for output in router.take_outputs():
                    if connected and isinstance(output, SendControl | SendData):
                        if isinstance(output, SendControl):
                            output = output._replace(datagram=self.rewrite(output.datagram))
                        self.heard[1 - side].append(output)
                        self.give(1 - side, output)
        return [router.status()["neighbours"] for router in self.routers]

    def reasons(self):
        return [router.status()["refused"][0]["reason"] for router in self.routers]


@pytest.mark.parametrize(
    ("keys", "reasons"),
    [
        (([KEY], [OTHER_KEY]), ["its key differs from ours"] * 2),
        (([KEY], []), ["we have a key, and it has none", "it has a key, and we have none"]),
    ],
)
def test_no_neighbour_without_the_key(keys, reasons):
    pair = Pair(keys)
    assert pair.run(1) == [0, 0]
    assert pair.reasons() == reasons


def test_keys_rotate_on_an_open_link():
    pair = Pair(([KEY], [KEY]))
    for keys in ([KEY, OTHER_KEY], [OTHER_KEY, KEY], [OTHER_KEY]):
        for router in pair.routers:
            assert pair.run(2.5) == [1, 1]
            router.reconfigure(Settings(), keys, pair.now)
    assert not any(router.counters["dropped_unauthenticated"] for router in pair.routers)


def test_a_replay_changes_nothing_on_an_open_link():
    pair = Pair(([KEY], [KEY]))
    pair.run(1)
    pair.routers[1] = pair.start(1)
    pair.run(1)
    before = pair.routers[0].status()
    for output in list(pair.heard[0]):
        pair.give(0, output)
        pair.give(0, output, sender="fe80::bad")
    assert pair.run(2) == [1, 1]
    after = pair.routers[0].status()
    assert after["epoch_tag"] == before["epoch_tag"]
    assert after["counters"]["links_lost"] == before["counters"]["links_lost"]


def test_a_replay_opens_no_link_after_a_restart():
    pair = Pair(([KEY], [KEY]))
    pair.run(1)
    pair.routers[0] = pair.start(0)
    for output in pair.heard[0]:
        pair.give(0, output)
        assert pair.run(0.005, connected=False)[0] == 0


def test_data_is_taken_from_a_neighbours_link_address_only():
    pair = Pair()
    pair.run(1)
    first, second = pair.routers
    first.send_packet(labelled_packet(first.ip, second.ip, 64, 0), pair.now)
    (output,) = first.take_outputs()
    pair.give(1, output, sender="fe80::bad")
    assert (second.counters["dropped_not_neighbour"], second.take_outputs()) == (1, [])
    pair.give(1, output)
    pair.give(1, output)
    assert (second.counters["packets_delivered"], second.counters["dropped_duplicate"]) == (1, 1)


def test_a_setting_that_differs_is_named_at_both_ends():
    pair = Pair(settings=({}, {"chromosomes": 8}))
    assert pair.run(1) == [0, 0]
    assert pair.reasons() == [
        "its chromosomes is 8, ours is 16",
        "its chromosomes is 16, ours is 8",
    ]
    with pytest.raises(SettingError, match="chromosomes"):
        pair.routers[0].reconfigure(Settings(chromosomes=8), (), pair.now)


def test_another_wire_version_is_named():
    pair = Pair(rewrite=lambda datagram: msgpack.packb((2, *unpack(datagram)[1:])))
    assert pair.run(1) == [0, 0]
    assert pair.reasons() == ["its wire version is 2, ours is 1"] * 2


def test_unknown_fields_and_items_are_ignored():
    def from_the_future(datagram):
        *head, last = unpack(datagram)
        if isinstance(last, tuple):
            last = [*([*item, "more"] for item in last), [999, "new kind"]]
        elif isinstance(last, dict):
            last = {**last, "new_setting": 1}
        return msgpack.packb([*head, last, "more"])

    pair = Pair(rewrite=from_the_future)
    assert pair.run(1) == [1, 1]
    assert all(router.converged and router.status()["mesh_size"] == 2 for router in pair.routers)


def damaged(value, rng):
    """Change one part of a message, at any depth."""
    if isinstance(value, tuple) and value and rng.random() < 0.85:
        at = rng.choice([len(value) - 1, rng.randrange(len(value))])
        return (*value[:at], damaged(value[at], rng), *value[at + 1 :])
    if isinstance(value, bytes) and value and rng.random() < 0.7:
        at = rng.randrange(len(value))
        return value[:at] + rng.randbytes(rng.randrange(3)) + value[at + 1 :]
    return rng.choice([0, 1, 2, 3, -1, 2**32, 2**64 - 1, None, True, 0.5, "", b"", (), {}])


@pytest.mark.parametrize("scheme", ["lineage", "drift"])
def test_a_neighbour_that_talks_nonsense_cannot_crash_a_router(scheme):
    rng, malformed = Random(scheme), 0

    def nonsense(datagram):
        *head, last = unpack(datagram)
        if isinstance(last, tuple) and last and rng.random() < 0.3:
            last = damaged(last, rng)
        return msgpack.packb([*head, last])

    for _ in range(25):
        pair = Pair(settings=({"scheme": scheme, "epoch_period": 0.1},) * 2, rewrite=nonsense)
        first, second = pair.routers
        for _ in range(10):
            first.trace(second.ip, pair.now)
            first.trace(second.ip + 1, pair.now)
            pair.run(0.1)
        malformed += first.counters["dropped_malformed"]
    assert malformed > 25


def test_hellos_from_forged_addresses_draw_a_bounded_number_of_answers():
    pair = Pair()
    pair.run(1)
    hello, router = pair.heard[0][0], pair.routers[0]
    for number in range(5000):
        pair.give(0, hello, sender=f"fe80::1:{number}")
    assert len(router.take_outputs()) == 4096 + 20  # The burst, and the reserve of one interface.
    assert router.counters["dropped_handshake_rate"] == 5000 - 4096 - 20
    assert pair.run(0.1) == [1, 1]


def test_a_node_of_release_0_1_is_refused_by_name():
    def without_features(datagram):
        values = msgpack.unpackb(datagram) if datagram[2] == OPEN else None
        return msgpack.packb(values[:8]) if values else datagram

    pair = Pair(rewrite=without_features)
    pair.run(1)
    assert all("genroutd 0.1" in reason for reason in pair.reasons())
    assert not any(router.neighbours() for router in pair.routers)
