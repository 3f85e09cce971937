import itertools
from ipaddress import IPv6Address

import pytest

from genroutd.core.base.prefixes import parse_prefix
from genroutd.core.base.settings import Settings
from genroutd.core.endpoint import sessions
from genroutd.core.lookup import directory
from genroutd.core.members import cipher
from genroutd.core.members.certificate import MAX_GRANTS
from genroutd.sim.faults import Trial
from genroutd.sim.links import LinkSpec
from genroutd.sim.schedules import Schedule, Step
from genroutd.wire.lookups import Answer, Lookup
from genroutd.wire.packet import IP, SEALED_IP, SESSION, decode_packet
from tests.core.members.mesh import Tap, neighbours, private, reissue, router, send, udp
from tests.sim.networks import all_pairs, network_of

SECRET = b"nobody on the way may read this"


def tell(network, source, target, payload=SECRET, wait=1.0):
    send(network, source, udp(network.node(source).ip, network.node(target).ip, payload), wait)


def inject(network, sender, receiver, packet):
    with network.acting(receiver) as (one, now):
        one.receive_data(sender, network.node(sender).link_address, packet.encode(), now)
    network.run_for(0.5)


def sealed_by(tap, name):
    packets = (
        o.datagram for sender, o in tap.data if sender == name and o.datagram[4] == SEALED_IP
    )
    return list(map(decode_packet, packets))


HEADER = b"header"


def run_of(count, sources=None):
    """Return packets, their datagrams sealed as one run, and a function that hands those over."""
    network = private("line:2")
    tell(network, "0", "1")
    sender, receiver = router(network, "0"), router(network, "1")
    sources = [sender.ip if n not in (sources or {}) else sources[n] for n in range(count)]
    packets = [udp(source, receiver.ip, bytes([n])) for n, source in enumerate(sources)]
    session = sender.sessions.current(receiver.node.id)
    data = session.seal_run(SEALED_IP, [HEADER] * count, packets, 0)
    size = len(data) // count

    def take(datagrams):
        before, run = receiver.counters.copy(), memoryview(b"".join(datagrams))
        taken = receiver.sessions.unseal_run(sender.node.id, SEALED_IP, run, size, len(HEADER))
        return taken, receiver.counters - before

    return packets, [data[at : at + size] for at in range(0, len(data), size)], take


@pytest.mark.parametrize("generation_bits", [4, 24], ids=["its key changes", "one key"])
def test_a_run_opens_whole_or_one_by_one_and_only_once(monkeypatch, generation_bits):
    monkeypatch.setattr(cipher, "GENERATION_BITS", generation_bits)
    packets, datagrams, take = run_of(30)
    assert take(datagrams[20:]) == (packets[20:], {})
    assert take(datagrams[19:20]) == (packets[19:20], {})
    assert take(datagrams) == (packets[:19], {"dropped_replayed": 11})
    assert take(datagrams[20:]) == ([], {"dropped_replayed": 10})


@pytest.mark.parametrize(
    "at", [0, 1, 12, 13, -1], ids=["class", "session", "counter", "text", "tag"]
)
def test_a_changed_datagram_costs_its_run_nothing_else(at):
    packets, datagrams, take = run_of(12)
    changed = bytearray(datagrams[5])
    changed[at + len(HEADER) * (at >= 0)] ^= 0x80
    taken, counted = take([*datagrams[:5], changed, *datagrams[6:]])
    assert taken == packets[:5] + packets[6:]
    assert sum(count for name, count in counted.items() if name.startswith("dropped")) == 1
    assert take(datagrams[5:6]) == (packets[5:6], {})


def test_a_run_cannot_hide_another_source_or_end_in_a_stub():
    packets, datagrams, take = run_of(24, {7: IPv6Address("2001:db8::1")})
    assert take(datagrams[:12]) == (packets[:7] + packets[8:12], {"dropped_not_granted": 1})
    assert take([*datagrams[12:23], datagrams[23][:12]])[0] == packets[12:23]


def test_no_link_shows_a_payload_or_a_name_that_is_looked_for():
    network = private("line:4")
    tap = Tap(network)
    tell(network, "0", "3")
    assert tap.at("3", SECRET) == 1
    seen = b"".join(output.datagram for _, output in tap.control + tap.data)
    assert not any(SECRET[at : at + 4] in seen for at in range(len(SECRET) - 3))
    assert network.node("0").ip.packed not in seen


def first_delay(network):
    network.run_for(5)
    journeys = network.deliver([("0", "4")] * 20)
    assert [j.delay_s for j in journeys] == sorted(j.delay_s for j in journeys)
    return journeys[0].delay_s


def test_the_first_packets_wait_no_longer_than_in_the_clear_and_keep_their_order():
    link = LinkSpec(delay_s=0.01)
    clear = first_delay(network_of("line:5", link=link))
    assert first_delay(private("line:5", link=link)) == pytest.approx(clear, abs=0.001)


def test_a_handshake_that_is_too_large_for_a_look_up_costs_one_more_round_trip():
    link = LinkSpec(delay_s=0.01)
    clear = first_delay(network_of("line:5", link=link))
    network = private("line:5", link=link)
    grants = tuple(parse_prefix(f"2001:db8:{n}::/48") for n in range(MAX_GRANTS))
    reissue(network, "4", prefixes=grants, name="n" * 100)
    network.converge()
    assert first_delay(network) == pytest.approx(clear + 0.08, abs=0.001)


@pytest.mark.parametrize("changed", [Lookup, Answer])
@pytest.mark.parametrize("at", [40, -1], ids=["key", "payload"])
def test_a_handshake_changed_on_its_way_is_counted_and_made_again(monkeypatch, changed, at):
    network = private("line:3")
    encode = directory.encode

    hops = itertools.count(1)

    def spoil(message):
        if isinstance(message, changed) and message.handshake and next(hops) == 2:
            spoilt = bytearray(message.handshake)
            spoilt[at] ^= 1
            message = message._replace(handshake=bytes(spoilt))
        return encode(message)

    monkeypatch.setattr(directory, "encode", spoil)
    tap = Tap(network)
    tell(network, "0", "2")
    assert tap.at("2", SECRET) == 1
    counted = router(network, "0").counters + router(network, "2").counters
    assert counted["dropped_forged"] + counted["dropped_malformed"] == 1


def test_a_changed_repeated_forged_or_clear_packet_is_dropped_and_counted():
    network = private("line:3")
    tap, counters = Tap(network), router(network, "2").counters
    tell(network, "0", "2")
    (packet,) = sealed_by(tap, "1")
    true = packet.payload
    packet.sequence += 1
    inject(network, "1", "2", packet)
    assert counters["dropped_replayed"] == 1
    for at in 0, SESSION.stop + 7, 20, len(true) - 1:
        packet.payload = true[:at] + bytes([true[at] ^ 4]) + true[at + 1 :]
        inject(network, "1", "2", packet)
    assert counters["dropped_forged"] == 4
    packet.payload, packet.source = true, network.node("1").node_id
    inject(network, "1", "2", packet)
    assert counters["dropped_no_session"] == 1
    packet.kind, packet.payload = IP, udp(network.node("1").ip, network.node("2").ip, SECRET)
    inject(network, "1", "2", packet)
    assert counters["dropped_clear"] == 1
    assert tap.at("2", SECRET) == 1


@pytest.mark.parametrize("restarted", ["0", "3"])
def test_the_first_packet_after_a_restart_arrives_and_no_old_one_does(restarted):
    network = private("line:4")
    tap = Tap(network)
    tell(network, "0", "3", b"before")
    network.restart(restarted)
    network.converge()
    tell(network, "0", "3", b"after", wait=2)
    inject(network, "2", "3", sealed_by(tap, "2")[0])
    assert (tap.at("3", b"before"), tap.at("3", b"after")) == (1, 1)


def test_an_old_copy_for_a_forgotten_session_brings_only_later_packets_again():
    network = private("line:2")
    tap = Tap(network)
    tell(network, "0", "1", b"before", wait=0.1)
    network.shift_clock("1", 86400)
    network.run_for(0.1)
    assert router(network, "1").sessions.count == 0
    network.shift_clock("1", 30)  # So that no clock tells when it forgot.
    old = sealed_by(tap, "0")[0]
    with network.acting("1") as (one, now):
        one.receive_data("0", network.node("0").link_address, old.encode(), now)
    tell(network, "0", "1", b"after", wait=3)
    assert (tap.at("1", b"before"), tap.at("1", b"after")) == (1, 1)


def test_a_packet_for_a_forgotten_session_is_repeated_after_a_slow_handshake():
    pairs = "0-1 1-2 2-3 0-4 3-5 3-6 3-7 0-8 8-9 2-10 6-11 1-12 10-13 8-14 7-15 8-12 12-15 10-15"
    links = tuple(tuple(pair.split("-")) for pair in f"{pairs} 1-8 5-11".split())
    steps = (
        Step(2.37, "cut", ("1", "0"), {"one_way": True}),
        Step(2.834, "cut", ("3", "6"), {"carrier": False}),
        Step(4.359, "shape", ("12", "15"), {"delay_s": 2.5}),
        Step(4.433, "heal", ("3", "6"), {}),
        Step(5.795, "shift_clock", ("7",), {"seconds": 86400}),
        Step(6.219, "heal", ("0", "8"), {}),
    )
    schedule = Schedule(910042, links, LinkSpec(delay_s=0.0001), True, True, steps, private=True)
    outcome = Trial(schedule, Settings()).run()
    assert outcome.invariant is None, outcome.detail


def test_forged_packets_from_strangers_leave_room_for_the_hosts_own_handshakes():
    network = private("line:3")
    tap = Tap(network)
    tell(network, "0", "1")
    (packet,) = sealed_by(tap, "0")
    with network.acting("1") as (one, now):
        for packet.source in range(1, 3000):
            one.receive_data("0", network.node("0").link_address, packet.encode(), now)
    tell(network, "1", "2")
    assert tap.at("2", SECRET) == 1


def test_two_runs_from_one_disk_share_no_key():
    network = private("line:2")
    tap = Tap(network)
    for _ in range(2):
        tell(network, "0", "1")
        network.restart("0")
        network.converge()
    first, second = (packet.payload[SESSION.stop :] for packet in sealed_by(tap, "0"))
    assert first[:8] == second[:8]
    assert first[8:24] != second[8:24]


def test_keys_are_renewed_under_traffic_and_readdressing_and_then_forgotten():
    network = private("ring:6")
    journeys = []
    for second in range(0, 400, 2):
        journeys.append(network.ping("0", "3"))
        if second % 100 == 50:
            network.cut("1", "2") if second % 200 == 50 else network.heal("1", "2")
        network.run_for(2)
    assert all(journey.rtt_s for journey in journeys)
    assert max(journey.rtt_s for journey in journeys[1:]) < 0.01
    assert router(network, "0").counters["sessions_opened"] >= 4
    network.run_for(sessions.KEPT_UNTIL + sessions.REVIEW_GAP)
    assert router(network, "0").sessions.count == router(network, "3").sessions.count == 0
    assert network.deliver([("3", "0")])[0].delivered


def test_sessions_are_bounded_and_the_least_used_gives_way(monkeypatch):
    monkeypatch.setattr(sessions, "MAX_PEERS", 3)
    network = private("star:8")
    for _ in range(2):
        for target in "234567":
            assert network.deliver([("1", target)])[0].delivered
    network.run_for(3)
    assert len(network.deliver([("2", "1")])[0].deliveries) == 1  # Under a session that 1 forgot.
    assert router(network, "1").sessions.count == 3


@pytest.mark.parametrize("dead", [True, False])
def test_a_packet_for_nobody_is_refused(dead):
    network = private("line:3")
    network.kill("2")
    target = "2" if dead else IPv6Address(int(network.node("2").ip) ^ 1)
    (journey,) = network.deliver([("1", target)], timeout=30)
    assert journey.unreachable


def test_a_shared_key_mesh_moves_over_one_node_at_a_time():
    network = private("ring:4", converge=False)
    held = {name: node.membership for name, node in network.nodes.items()}
    for name, node in network.nodes.items():
        node.membership = None
        network.restart(name)
    tap = Tap(network)
    for name, node in network.nodes.items():
        network.converge()
        assert all(journey.delivered for journey in network.deliver(all_pairs(network)))
        node.membership, node.settings = held[name], node.settings.updated({"transitional": True})
        network.restart(name)
        if name == "2":  # Two members, with an outsider one way between them.
            network.converge()
            tap.data.clear()
            tell(network, "0", "2")
            tell(network, "2", "0")
            assert tap.at("0", SECRET) == tap.at("2", SECRET) == 1
            assert not any(SECRET in output.datagram for _, output in tap.data)
    for name in network.nodes:
        network.converge()
        network.deliver(all_pairs(network))  # A node that has moved over is found out.
        network.run_for(2)
        network.configure(name, transitional=False)
        assert all(journey.delivered for journey in network.deliver(all_pairs(network)))
    network.node("3").membership = None
    network.restart("3")
    network.run_for(20)
    assert neighbours(network, "3") == []


def test_silence_never_brings_the_clear_back():
    network = private("line:3", transitional=True)
    tap = Tap(network)
    tell(network, "0", "2", b"first")
    network.node("2").membership = None
    network.restart("2")
    network.run_for(sessions.KEPT_UNTIL + 20)
    tell(network, "0", "2", wait=20)
    assert not any(SECRET in output.datagram for _, output in tap.data)
    assert router(network, "0").counters["handshakes_failed"] == 1
