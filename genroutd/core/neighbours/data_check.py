"""Whether data crosses a link, how large, and whether it needs a UDP checksum.

Keepalives are small and go to the control port, so they pass a firewall that drops the data port,
and a link that drops large frames. A *trial* therefore sends a size probe to the data port, and the
neighbour answers, by the control port, with the largest datagram that has come there. There is one
when the link opens, and more while it carries traffic. An idle link that works gets none.

If the probe is not answered, *rounds* follow. Each tries something that should work beside the
thing in doubt: a query by the control port beside the smallest probe, or the smallest probe beside
a larger one. Only a round in which the first came and the second did not is a miss. So an outage or
a full queue, which takes both, condemns neither the port nor the size.

The kernel path sends packets with no UDP checksum, which some switches and cards drop. Once it
wants a link, each trial's first probe has none either, and that is the last thing that rounds try.

The path to a peer often has a small MTU, which is no fault. Its room is found to the byte.
"""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from math import ceil, inf, log
from typing import Any, Protocol

from genroutd.core.base.node import Node
from genroutd.core.base.outputs import SendData
from genroutd.core.neighbours.liveness import KEEPALIVE_LAG, State
from genroutd.core.neighbours.meter import LOSSY_CHANCE, Meter
from genroutd.wire import DATA_PORT, OUTER_HEADERS, WireError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item
from genroutd.wire.link_data import NO_CHECKSUM, decode_probe, encode_probe
from genroutd.wire.traffic_class import NETWORK_CONTROL

# The sizes that are tried, for the MTUs that links and tunnels commonly have.
SIZES = tuple(mtu - OUTER_HEADERS for mtu in (112, 576, 1280, 1400, 1420, 1492, 1500))
BLOCKED, SMALLEST, FULL = 0, SIZES[0], SIZES[-1]
SAFE = 1280 - OUTER_HEADERS  # What is sent to a peer until a trial has shown that more arrives.

GAP, LONGEST_GAP = 1.5, 60.0  # Between trials, under traffic.
SLOW_LINK_SHARE = 1 / 30  # The most of a slow link's time that probes take.
THRIFT = 15  # A full probe is ten times a keepalive and its answer, so it comes less often still.
TIMED_PROBES = 3  # Only a slow link delays so many in a row.
SMALL_TRAFFIC = 256  # While datagrams are no larger than this, a small probe will do,
FULL_GAP = 10.0  # but for one in so long.
FIRST_RETRY = 5.0  # Before a link with less than full room is tried again. It doubles.
FIRST_WAIT, ROUND_WAIT, ROUND_GAP = 0.3, 0.15, 0.06
# A verdict needs so many misses in a row, and more if loss alone is likelier to give them.
LEAST_MISSES, FALSE_VERDICT = 8, 1e-6
QUEUED_PATIENCE = 4  # A full queue may have room for a small datagram and not a large one.
MAX_ROUNDS = 120
ROUNDS_IN_FLIGHT = 8  # Once one has missed, so that a long round trip does not slow the verdict.
REPEATS = 2  # Of a probe's own size, before the sizes below it are climbed.
_FIRST, _LARGER = 0, 127  # In place of a round, in probes whose answer is never a miss.

NEEDS_CHECKSUMS = (
    "UDP with a zero checksum does not reach it, so the daemon sends what the kernel would,"
    " which is slower; a switch, a card or a firewall on the link must let that pass (RFC 6936)"
)


class ZeroChecksum(Enum):
    UNWANTED = auto()
    UNTRIED = auto()
    PASSES = auto()
    DROPPED = auto()


class Checked(Protocol):
    interface: str
    address: str
    state: State
    meter: Meter
    name: str
    to_peer: bool

    @property
    def thrifty_gap(self) -> float: ...
    def send(self, item: bytes) -> bool: ...
    def send_once(self, item: bytes) -> None: ...


@dataclass(slots=True)
class _Trial:
    number: int
    size: int
    began: float
    tries_zero: bool  # Until a probe with a zero checksum has arrived.
    largest: int = 0  # That has arrived.
    rounds: int = 0
    answered: int = 0  # Rounds.
    last_answered: int = 0
    repeats: int = 0
    misses: int = 0  # Since `largest` last reached another of the sizes.
    # Once a peer's room is known to lie between these, each round tries the size in the middle.
    fits: int = 0
    too_large: int = 0

    @property
    def middle(self) -> int:
        return (self.fits + self.too_large) // 2


def _step(size: int) -> int:
    return bisect_right(SIZES, size)


def explain(room: int, *, outward: bool) -> str:
    """Say what is wrong with a link whose room is not FULL, and what mends it."""
    way = "to it" if outward else "from it"
    if room == BLOCKED:
        return (
            f"no data {way} arrives, though control traffic does;"
            f" the firewalls at both ends and between must pass UDP port {DATA_PORT}"
        )
    return (
        f"large packets {way} vanish, though those of {room + OUTER_HEADERS} bytes arrive, so data"
        " goes round or in fragments; set the MTU at both ends to what the link carries,"
        " and let IP fragments through"
    )


class DataCheck:
    def __init__(self, node: Node, link: Checked, changed: Callable[[bool], None]) -> None:
        """`changed` is told when a room has, and whether it is the one on the way out."""
        self._node = node
        self._link = link
        self._changed = changed
        self.room = self.their_room = FULL  # The largest datagram that gets there, and here.
        self._told = FULL  # The room that the neighbour has heard of.
        self.zero_checksum = ZeroChecksum.UNWANTED
        self._room_in_doubt = link.to_peer
        self._trial: _Trial | None = None
        # Traffic to a peer goes in small datagrams until the first trial, and so hastens it.
        self._ended_at = -inf
        self._due = self._full_due = node.now + (0 if link.to_peer else GAP)
        self._retry = FIRST_RETRY
        self._sending_times = [0.0]  # Of the last full probes.
        self._carries_large = self._requested = self._owed = self._awaited = False
        self._their_trial = self._largest_heard = 0
        self._timer = node.timer(self._on_timer)
        self._timer.at(node.now + GAP)

    @property
    def pending(self) -> bool:
        """Whether `request` has yet to get both its verdicts."""
        return self._requested or self._awaited

    @property
    def usable_room(self) -> int:
        """A blocked link gets data only when there is no other way, and then as it comes."""
        room = self.room or FULL
        return min(room, SAFE) if self._room_in_doubt else room

    @property
    def narrow(self) -> bool:
        return BLOCKED < self.room < FULL and not self._link.to_peer

    def try_zero_checksum(self) -> None:
        """From now on, check that form too."""
        if self.zero_checksum == ZeroChecksum.UNWANTED:
            self.zero_checksum, self._trial = ZeroChecksum.UNTRIED, None
            self._check_fully()

    def note_too_large(self, size: int) -> None:
        """The host has refused to send a datagram, since ICMP has told it of a narrower path."""
        if SAFE < size <= self.usable_room:
            self._room_in_doubt = True
            self._check_fully()

    def request(self) -> None:
        """Check both directions now."""
        self._awaited = self._link.send(pack(Item.RECHECK))
        self._check_fully()

    def note_sent(self, size: int) -> None:
        if size > SMALL_TRAFFIC:
            self._carries_large = True
        now = self._node.now
        if self._trial is None and now >= self._ended_at + THRIFT * self._link.thrifty_gap:
            self._timer.by(max(self._due, now + KEEPALIVE_LAG))

    def note_arrival(self, size: int) -> None:
        if size > self._largest_heard:
            self._largest_heard = size

    def stop(self) -> None:
        self._timer.stop()
        self._trial, self._requested, self._awaited = None, False, False

    def on_probe(self, datagram: bytes) -> None:
        self._answer(*decode_probe(datagram), len(datagram))

    def on_item(self, item: tuple[Any, ...]) -> None:
        if item[0] == Item.ARRIVED:
            self._on_arrived(*fields(item, (int, int, int)))
        elif item[0] == Item.QUERY:
            number, round_number = fields(item, (int, int))
            self._answer(number, round_number, 0)
        elif item[0] == Item.RECHECK:
            self._owed = True
            self._check_fully()
        else:
            (room,) = fields(item, (int,))
            if room > FULL:
                raise WireError("a room out of range")
            before, self.their_room, self._awaited = self.their_room, room, False
            if self._is_news(before, room):
                self._changed(False)
                if room < FULL == self.room:  # Most such faults hold both ways.
                    self._check_fully()

    def _is_news(self, before: int, room: int) -> bool:
        """Whether a fault has come, changed or gone."""
        return bool(before) != bool(room) if self._link.to_peer else before != room

    def _answer(self, number: int, round_number: int, size: int) -> None:
        if number != self._their_trial:
            self._their_trial, self._largest_heard = number, 0
        self.note_arrival(size)
        self._link.send_once(pack(Item.ARRIVED, number, round_number, self._largest_heard))

    def _check_fully(self) -> None:
        self._requested = True
        if self._trial is None or self._trial.size != FULL:
            self._trial = None
            self._timer.at(self._node.now)

    def _on_timer(self) -> None:
        trial, link = self._trial, self._link
        hopeless = link.meter.least_chance < LOSSY_CHANCE  # Its cost keeps traffic off it.
        if link.state != State.UP or hopeless or (trial and trial.rounds == MAX_ROUNDS):
            self._end(self.room)
        elif trial:
            self._send_round(trial)
        else:
            self._begin()

    def _begin(self) -> None:
        node, size = self._node, self.room if self._carries_large else SMALLEST
        if self._requested or self.room == BLOCKED or node.now >= self._full_due:
            size = FULL
        self._carries_large = False
        zero = self.zero_checksum if self.room == FULL else ZeroChecksum.UNWANTED
        tries_zero = zero in (ZeroChecksum.UNTRIED, ZeroChecksum.PASSES)
        trial = self._trial = _Trial(node.rng.getrandbits(32), size, node.now, tries_zero)
        if zero == ZeroChecksum.DROPPED:  # One try is enough to notice that it has been mended.
            self._probe(trial, _LARGER | NO_CHECKSUM, size)
        self._probe(trial, _FIRST | NO_CHECKSUM * tries_zero, size)
        self._wait(FIRST_WAIT)

    def _send_round(self, trial: _Trial) -> None:
        trial.rounds += 1
        if trial.too_large:
            self._probe(trial, _LARGER, trial.middle)
        elif trial.largest >= trial.size:
            self._probe(trial, _LARGER | NO_CHECKSUM, trial.size)
        elif trial.largest:
            trial.repeats += 1
            larger = trial.size if trial.repeats <= REPEATS else SIZES[_step(trial.largest)]
            self._probe(trial, _LARGER, min(larger, trial.size))
        else:
            self._link.send_once(pack(Item.QUERY, trial.number, trial.rounds))
        self._probe(trial, trial.rounds, SMALLEST)
        if trial.misses and trial.rounds - trial.last_answered < ROUNDS_IN_FLIGHT:
            self._timer.at(self._node.now + ROUND_GAP)
        else:
            self._wait(ROUND_WAIT)

    def _probe(self, trial: _Trial, round_number: int, size: int) -> None:
        link, probe = self._link, encode_probe(trial.number, round_number, size)
        self._node.counters["size_probes_sent"] += 1
        self._node.outputs.append(SendData(link.interface, link.address, probe, NETWORK_CONTROL))

    def _wait(self, least: float) -> None:
        now = self._node.now
        self._timer.at(now + max(least, 2 * self._link.meter.timeout) + self._node.timers.lag(now))

    def _on_arrived(self, number: int, round_number: int, largest: int) -> None:
        trial, now, meter = self._trial, self._node.now, self._link.meter
        if trial is None or number != trial.number:
            return
        if round_number & NO_CHECKSUM and self.zero_checksum != ZeroChecksum.UNWANTED:
            trial.tries_zero = False
            self._judge_zero_checksum(ZeroChecksum.PASSES)
        if largest >= trial.size and not trial.tries_zero:
            if round_number & ~NO_CHECKSUM == _FIRST and trial.size == FULL:
                self._sending_times.append(now - trial.began - meter.rtt)
                del self._sending_times[:-TIMED_PROBES]
            self._room_in_doubt &= trial.size < self.room
            self._end(max(self.room, trial.size))
        elif not trial.too_large:
            self._count_round(trial, round_number, largest)
        elif round_number == trial.rounds > trial.last_answered:
            if largest >= trial.middle:
                trial.fits = trial.middle
            else:
                trial.too_large = trial.middle
            self._narrow_down(trial)

    def _count_round(self, trial: _Trial, round_number: int, largest: int) -> None:
        progress = _step(largest) > _step(trial.largest)
        if progress:
            trial.largest, trial.misses = largest, 0
        if trial.last_answered < round_number <= trial.rounds:
            trial.last_answered = round_number
            trial.answered += 1
            trial.misses += not progress
            if trial.misses >= self._misses_needed(trial):
                self._give_verdict(trial)
            else:
                self._timer.by(self._node.now + ROUND_GAP)

    def _give_verdict(self, trial: _Trial) -> None:
        """What the rounds were trying does not arrive."""
        step = _step(trial.largest)
        # A size between these is a user's datagram's, and may be from before the fault.
        fits = (BLOCKED, *SIZES)[step]
        if trial.largest >= trial.size:
            self._judge_zero_checksum(ZeroChecksum.DROPPED)
            self._end(self.room)
        elif self._link.to_peer and fits:
            trial.too_large = min(SIZES[step], trial.size)
            # A lost probe must not take away a room that this trial has not put in doubt.
            kept = fits < self.room < trial.too_large and not self._room_in_doubt
            trial.fits, trial.misses = self.room if kept else fits, 0
            self._room_in_doubt = False
            self._narrow_down(trial)
        else:
            self._end(fits)

    def _narrow_down(self, trial: _Trial) -> None:
        trial.last_answered = trial.rounds
        self._set_room(trial.fits)
        if trial.middle == trial.fits:
            self._end(trial.fits)
        else:
            self._timer.at(self._node.now)

    def _judge_zero_checksum(self, verdict: ZeroChecksum) -> None:
        before, self.zero_checksum = self.zero_checksum, verdict
        if verdict != before and ZeroChecksum.DROPPED in (before, verdict):
            link, dropped = self._link, verdict == ZeroChecksum.DROPPED
            text = NEEDS_CHECKSUMS if dropped else "UDP with a zero checksum reaches it again"
            self._node.counters["data_faults"] += dropped
            self._node.log(
                "data", f"{link.name!r:.80} on {link.interface}: {text}", warning=dropped
            )

    def _misses_needed(self, trial: _Trial) -> int:
        meter = self._link.meter
        unanswered = 1 - trial.answered / trial.last_answered
        loss = max(meter.loss_out, meter.recent_loss_out, unanswered)
        by_loss = ceil(log(FALSE_VERDICT) / log(loss)) if 0 < loss < 1 else 0
        return max(by_loss, LEAST_MISSES * (QUEUED_PATIENCE if meter.queued else 1))

    def _set_room(self, room: int) -> None:
        before, self.room = self.room, room
        if self._is_news(before, room):
            self._changed(True)

    def _end(self, room: int) -> None:
        now, trial = self._node.now, self._trial
        changed, self._told = room != self._told, room
        if changed or self._owed:
            self._link.send(pack(Item.ROOM, room))
        self._set_room(room)
        self._trial, self._requested, self._owed = None, False, False
        gap = min(max(GAP, min(self._sending_times) / SLOW_LINK_SHARE), LONGEST_GAP)
        self._ended_at, self._due = now, now + gap
        if room != BLOCKED and not self.narrow:
            self._retry = FIRST_RETRY
            self._timer.stop()
            if trial and trial.size == FULL:
                self._full_due = now + max(FULL_GAP if room == FULL else LONGEST_GAP, gap)
        else:
            if changed or now >= self._full_due:
                self._full_due = now + self._retry
                self._retry = min(2 * self._retry, LONGEST_GAP)
            self._timer.at(self._full_due)
