"""Reliable delivery of items to one neighbour, in numbered batches.

A few batches may be in flight, until the neighbour says that it has taken them. A batch that comes
before its turn is held, but the messages in it that need no order are handled at once, so that a
lost batch holds up no look-up.

A record is state, and has a key: a newer value replaces one that waits, so the queue stays bounded
however slow the link. Only one batch in flight holds records, so that they do wait. A record may
also be a function, which is asked for its item only when a batch is due, and so can say just what
has changed since it last spoke.

Items wait in lanes, which take turns to go first, so that a flood of one sort holds up no other.
A batch that is too big for the link would be repeated for ever, so a large item goes in parts.
"""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from genroutd.wire import WireError
from genroutd.wire.control import fields, pack, unpack
from genroutd.wire.items import Item

BATCH_BYTES = 1150  # With every header and a MAC, a batch fits the least IPv6 MTU.
SEALED_BATCH_BYTES = 1120
MAX_LANE_BYTES = 128 * 1024
MAX_ITEM_BYTES = 64 * 1024
WINDOW = 8  # Batches.
WINDOW_BYTES = 2 * BATCH_BYTES  # More would keep keepalives waiting on a slow link.
_PART_HEAD = 8
_UNORDERED = tuple(
    (kind,) for kind in (Item.LOOKUP, Item.ANSWER, Item.ROUTED, Item.DETAINED, Item.ALARM)
)

# The lanes. Routed messages are other nodes', and the large ones among them are long traces.
_LANES = _RECORDS, _MESSAGES, _ROUTED, _LARGE_ROUTED = range(4)

Record = bytes | Callable[[], bytes | None]


@dataclass(slots=True)
class _Lane:
    items: deque[bytes] = field(default_factory=deque)
    size: int = 0


@dataclass(slots=True)
class Batch:
    number: int
    items: list[bytes] = field(default_factory=list)
    size: int = 0
    sent_in: int = 0  # The sequence number of the last exchange that carried it.


class Channel:
    __slots__ = (
        "_early",
        "_first",
        "_joining",
        "_lanes",
        "_last_with_records",
        "_latest",
        "_records",
        "batch_bytes",
        "in_flight",
        "is_modern",
        "number",
        "taken",
        "they_owe",
    )

    def __init__(self, batch_bytes: int = BATCH_BYTES) -> None:
        self.batch_bytes = batch_bytes
        self.is_modern = False  # The neighbour takes parts and a window, unlike release 0.2.
        self._latest: dict[Hashable, bytes] = {}
        # A record enters its lane only when its turn has come, and can be replaced until then.
        self._records: dict[Hashable, Record] = {}
        self._lanes: dict[int, _Lane] = {}  # Only those in use: an empty deque is 600 bytes.
        self._first = _RECORDS
        self._joining: dict[int, bytes] = {}  # The neighbour's parts so far, by lane.
        self._last_with_records = 0
        self._early: dict[int, list[Any]] = {}  # The neighbour's batches that wait for their turn.
        self.in_flight: list[Batch] = []
        self.number = 0
        self.taken = 0
        self.they_owe = 0

    def add_record(self, key: Hashable, record: Record) -> None:
        """A new value takes the place of one that waits. A key that is not known goes last."""
        if not isinstance(record, bytes):
            self._records[key] = record
        elif self._latest.get(key) != record:
            if key not in self._latest:
                self._records.pop(key, None)
            self._latest[key] = self._records[key] = record

    @property
    def backlog(self) -> float:
        """The batches that would empty the lane in which look-ups wait."""
        return self._size_of(_MESSAGES) / BATCH_BYTES

    def _size_of(self, lane: int) -> int:
        return self._lanes[lane].size if lane in self._lanes else 0

    def knows(self, key: Hashable) -> bool:
        return key in self._latest

    def forget(self, key: Hashable) -> None:
        """Drop the memory of a key's value. A waiting value is still sent."""
        self._latest.pop(key, None)

    def can_carry(self, item: bytes) -> bool:
        return len(item) <= (MAX_ITEM_BYTES if self.is_modern else self.batch_bytes)

    def add_message(self, item: bytes) -> bool:
        lane = _MESSAGES
        if item[1] == Item.ROUTED:  # The kind follows the array's one byte of header.
            lane = _ROUTED if len(item) <= self.batch_bytes else _LARGE_ROUTED
        if not self.can_carry(item) or self._size_of(lane) + len(item) > MAX_LANE_BYTES:
            return False
        self._queue(lane, item)
        return True

    def _queue(self, number: int, item: bytes) -> None:
        parts, step = [item], self.batch_bytes - _PART_HEAD
        if len(item) > self.batch_bytes and self.is_modern:
            starts = range(0, len(item), step)
            parts = [
                pack(Item.PART, number, at == starts[-1], item[at : at + step]) for at in starts
            ]
        if number not in self._lanes:
            self._lanes[number] = _Lane()
        self._lanes[number].items.extend(parts)
        self._lanes[number].size += sum(map(len, parts))

    def join(self, part: tuple[Any, ...]) -> tuple[Any, ...] | None:
        """Take a part from the neighbour, and return the item if this completes it."""
        lane, last, content = fields(part, (int, bool, bytes))
        content = self._joining.pop(lane, b"") + content
        if lane not in _LANES or len(content) > MAX_ITEM_BYTES:
            raise WireError("a part out of range")
        if last:
            return unpack(content)
        self._joining[lane] = content
        return None

    def start_batch(self) -> Batch | None:
        """Fill a batch, if something waits and the window has room."""
        if not (self._records or self._lanes) or self._window_is_full():
            return None
        batch, turns = Batch(self.number + 1), [*_LANES[self._first :], *_LANES[: self._first]]
        for lane in turns:
            if lane != _RECORDS or not self._records_in_flight:
                self._fill(batch, lane)
        if not batch.items:
            return None
        self._first = next((lane for lane in turns[1:] if lane in self._lanes), _RECORDS)
        self.number = batch.number
        self.in_flight.append(batch)
        return batch

    def _window_is_full(self) -> bool:
        if len(self.in_flight) >= (WINDOW if self.is_modern else 1):
            return True
        return sum(batch.size for batch in self.in_flight) >= WINDOW_BYTES

    def _fill(self, batch: Batch, number: int) -> None:
        """Move a lane's items to the batch while they fit."""
        while number in self._lanes or (number == _RECORDS and self._queue_record()):
            lane = self._lanes[number]
            if batch.items and batch.size + len(lane.items[0]) > self.batch_bytes:
                break
            batch.items.append(item := lane.items.popleft())
            batch.size += len(item)
            lane.size -= len(item)
            if not lane.items:
                del self._lanes[number]
            if number == _RECORDS:
                self._last_with_records = batch.number

    def _queue_record(self) -> bool:
        while self._records:
            record = self._records.pop(next(iter(self._records)))
            if item := record if isinstance(record, bytes) else record():
                self._queue(_RECORDS, item)
                return True
        return False

    def acknowledge(self, taken: int) -> None:
        if self.in_flight and taken <= self.number:
            self.in_flight = [batch for batch in self.in_flight if batch.number > taken]

    def take(self, number: int, items: Sequence[Any]) -> Sequence[Any]:
        """Take a batch from the neighbour, and return the items whose time has come."""
        if not self.taken < number <= self.taken + WINDOW or number in self._early:
            return ()
        if number > self.taken + 1:
            self._early[number] = [item for item in items if not _is_unordered(item)]
            return list(filter(_is_unordered, items))
        self.taken = number
        while self.taken + 1 in self._early:
            self.taken += 1
            items = [*items, *self._early.pop(self.taken)]
        return items

    @property
    def _records_in_flight(self) -> bool:
        return bool(self.in_flight) and self.in_flight[0].number <= self._last_with_records

    @property
    def owed(self) -> int:
        """The last batch that holds records. A function may yet find nothing to say."""
        certain = _RECORDS in self._lanes or (
            self._records and any(isinstance(one, bytes) for one in self._records.values())
        )
        return self.number + 1 if certain else self._last_with_records

    @property
    def synced(self) -> bool:
        """Whether every record has arrived, both ways."""
        waiting = self._records or _RECORDS in self._lanes
        return not (waiting or self._records_in_flight) and self.taken >= self.they_owe


def _is_unordered(item: Any) -> bool:
    return type(item) is tuple and item[:1] in _UNORDERED
