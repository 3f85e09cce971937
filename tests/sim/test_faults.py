import json

import pytest

from genroutd.cli.main import main
from genroutd.core.base.settings import Settings
from genroutd.core.router import Router
from genroutd.sim import invariants
from genroutd.sim.faults import Trial, run_seed, shrink
from genroutd.sim.links import LinkSpec
from genroutd.sim.schedules import Schedule, Step, draw_schedule
from genroutd.sim.traffic import Journey, Visit
from genroutd.wire.packet import GUIDED, RECOVERING, WATERMARKED, Packet
from tests.sim.recorded import recorded_schedule


@pytest.mark.parametrize("scheme", ["lineage", "drift"])
@pytest.mark.parametrize("seed", range(5))
def test_the_promises_hold_under_random_faults(seed, scheme):
    outcome = run_seed(seed, Settings(scheme=scheme))
    assert outcome.invariant is None, outcome.detail
    assert outcome.packets > 40


@pytest.mark.parametrize("scheme", ["lineage", "drift"])
def test_routers_that_prepare_as_daemons_do_keep_the_promises(scheme, monkeypatch):
    advance = Router.advance

    def advance_and_prepare(router, now):
        advance(router, now)
        router.prepare()

    monkeypatch.setattr(Router, "advance", advance_and_prepare)
    outcome = run_seed(1, Settings(scheme=scheme))
    assert outcome.invariant is None, outcome.detail


def assert_promises_hold(seed, scheme="lineage", private=False):
    outcome = Trial(recorded_schedule(seed, private), Settings(scheme=scheme)).run()
    assert outcome.invariant is None, outcome.detail


def test_a_packet_is_not_refused_for_the_silence_of_a_search_that_began_long_before():
    assert_promises_hold(410)


def test_a_packet_is_not_refused_while_its_look_up_waits_in_a_distant_queue():
    assert_promises_hold(410, scheme="drift")


def test_a_packet_that_was_guessed_into_an_old_epoch_is_not_sent_back_the_way_it_came():
    assert_promises_hold(10064, scheme="drift")


@pytest.mark.parametrize("seed", [20834, 21261], ids=["both ends see it", "one end sees it"])
def test_epochs_cease_though_a_link_has_become_slow(seed):
    assert_promises_hold(seed, scheme="drift")


def test_an_epoch_ends_though_its_leader_at_once_joins_one_from_beyond_a_slow_link():
    assert_promises_hold(70027, scheme="drift")


@pytest.mark.parametrize("seed", [62019, 71051], ids=["once", "twice"])
def test_a_member_whose_clock_jumps_gets_no_packet_twice(seed):
    assert_promises_hold(seed, scheme="drift", private=True)


@pytest.mark.parametrize("seed", [71277, 71949])
def test_a_late_packet_from_before_a_restart_brings_no_packet_twice(seed):
    assert_promises_hold(seed, scheme="drift", private=True)


@pytest.mark.parametrize("seed", [80620, 80944])
def test_a_handshake_that_had_backed_off_loses_no_packet_once_the_way_is_back(seed):
    assert_promises_hold(seed, private=True)


def test_a_node_that_joins_and_ends_an_epoch_at_once_returns_to_repair():
    assert_promises_hold(80297, private=True)


def test_a_late_joiner_takes_another_way_when_its_poor_link_falls_silent():
    assert_promises_hold(80477, scheme="drift")


def test_members_recover_from_an_offer_that_was_forgotten_and_made_anew():
    assert_promises_hold(71130, private=True)


def test_a_packet_for_a_restarted_member_is_repeated_across_a_round_trip_of_5_s():
    assert_promises_hold(30249, private=True)


@pytest.mark.parametrize(
    "seed, scheme",
    [(30371, "drift"), (30470, "drift"), (30437, "lineage"), (62247, "drift"), (71134, "lineage")],
)
def test_members_reach_each_other_once_a_full_or_lossy_way_has_cleared(seed, scheme):
    assert_promises_hold(seed, scheme=scheme, private=True)


@pytest.mark.parametrize("seed, private", [(41250, False), (40123, True)])
def test_a_first_move_into_an_old_epoch_does_not_use_up_the_guess(seed, private):
    assert_promises_hold(seed, scheme="drift", private=private)


@pytest.mark.parametrize("seed", [40235, 40000], ids=["handshakes", "look-ups"])
def test_repeats_do_not_pile_up_behind_a_slow_or_flapping_link(seed):
    assert_promises_hold(seed, private=True)


def test_a_redirected_packet_keeps_its_guess_and_waits_as_long_as_its_search():
    assert_promises_hold(985, scheme="drift")


def test_a_node_that_restarted_does_not_hand_back_a_packet_for_its_old_address():
    assert_promises_hold(870, scheme="drift")


@pytest.mark.parametrize(
    "seed", [40, 47, 79], ids=["a clock jumps", "a slow link", "and a restart"]
)
def test_the_promises_hold_in_a_private_mesh(seed):
    assert_promises_hold(seed, private=True)


def test_a_seed_replays_exactly():
    first, second = (Trial(draw_schedule(3), Settings()) for _ in range(2))
    assert first.run() == second.run()
    assert first.history == second.history


def test_schedules_hold_every_kind_of_fault():
    steps = [step for seed in range(60) for step in draw_schedule(seed).steps]
    methods = {
        "cut",
        "heal",
        "kill",
        "stop",
        "restart",
        "shape",
        "shift_clock",
        "stall",
        "configure",
    }
    assert {step.method for step in steps} == methods
    options = {"carrier", "one_way", "keep_state", "loss", "jitter_s", "duplication", "seconds"}
    options |= {"delay_s", "rate_bps", "transit_cost"}
    assert sum(bool(draw_schedule(seed).losses) for seed in range(60)) > 10
    assert {key for step in steps for key, value in step.options.items() if value} == options


def journey_over(*hops):
    """Each hop is a node's name, or (name, flags, trail, new_copy)."""
    journey = Journey("s", "t", b"", 0.0, visits=[Visit("s", 0.0)])
    for hop in hops:
        name, flags, trail, new_copy = (hop, 0, b"", False) if isinstance(hop, str) else hop
        header = Packet(0, flags, 9, 0, 0, 0, 0, b"", trail, b"").encode()
        journey.visits.append(Visit(name, 0.0, header, flags, journey.visits[-1], new_copy))
    return journey


def recovering(names, trails):
    return [(n, RECOVERING, bytes([t]), False) for n, t in zip(names, trails, strict=True)]


@pytest.mark.parametrize(
    ("hops", "circles"),
    [
        (["a", "b", "t"], False),
        (["a", "b", "a"], True),
        (["a", "s"], True),
        (["a", "b", ("a", GUIDED, b"", False)], False),
        (["a", "b", ("a", 0, b"", True)], False),
        (["a", ("b", 0, b"", True), "c", "b"], True),
        (recovering("abab", (1, 2, 3, 4)), False),
        (recovering("abab", (1, 2, 3, 2)), True),
    ],
)
def test_what_counts_as_circling(hops, circles):
    assert bool(invariants.circling(journey_over(*hops))) == circles


@pytest.mark.parametrize(
    ("watermark", "route", "address", "circles"),
    [(30, b"ab", 2, False), (30, b"ab", 1, True), (40, b"ab", 2, True), (99, b"a", 1, False)],
)
def test_leaving_again_needs_a_shorter_route_or_a_nearer_address(
    watermark, route, address, circles
):
    journey = journey_over()
    hops = ("a", 50, b"ab", 1), ("b", 40, b"ab", 0), ("a", 35, b"ab", address)
    for name, *state in (*hops, ("c", watermark, route, 0)):
        header = Packet(0, WATERMARKED, 9, 0, 0, 0, 0, state[1], b"", b"", state[0]).encode()
        journey.visits.append(Visit(name, 0.0, header, 0, journey.visits[-1], False, state[2]))
    assert bool(invariants.circling(journey)) == circles


def test_a_second_delivery_is_excused_only_by_a_restart_between():
    journey = journey_over()
    journey.deliveries += [Visit("t", 1.0), Visit("t", 2.0)]
    assert "arrived twice" in invariants.duplicate(journey, starts=[0.5, 3.0])
    assert invariants.duplicate(journey, starts=[1.5]) is None


def test_a_router_that_delivers_twice_is_caught(monkeypatch, capsys):
    take = Router.take_outputs

    def stammer(router):
        outputs = take(router)
        return outputs + [output for output in outputs if hasattr(output, "packet")]

    monkeypatch.setattr(Router, "take_outputs", stammer)
    assert main(["faults", "--seeds", "1", "--jobs", "1", "--json"]) == 1
    failures = json.loads(capsys.readouterr().out)["failures"]
    assert [(f["scheme"], f["invariant"]) for f in failures] == [
        ("drift", "once"),
        ("lineage", "once"),
    ]


def test_shrinking_leaves_the_one_fault_that_matters(monkeypatch):
    monkeypatch.setattr(Router, "leave", lambda router, now: 1 / 0)
    steps = [Step(0.1, "cut", ("a", "b"), {}), Step(0.2, "stop", ("c",), {})]
    steps += [Step(0.3, "heal", ("a", "b"), {}), Step(0.4, "restart", ("a",), {})]
    schedule = Schedule(0, (("a", "b"), ("b", "c")), LinkSpec(), False, False, tuple(steps))
    shrunk = shrink(schedule, Settings())
    assert [step.method for step in shrunk.steps] == ["stop"]
    assert "ZeroDivisionError" in Trial(shrunk, Settings()).run().detail
