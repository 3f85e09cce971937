"""Reliable, ordered delivery of items to one neighbour, a batch at a time.

One batch is in flight until the neighbour says that it has taken it. Meanwhile items wait. A
record is state, and has a key: a newer value replaces one that waits, so the queue stays bounded
however slow the link. A record may also be a function, which is asked for its item only when a
batch is due, and so can say just what has changed since it last spoke.
"""

from collections import deque
from collections.abc import Callable, Hashable

BATCH_BYTES = 1150  # With every header and a MAC, a batch fits the least IPv6 MTU.
SEALED_BATCH_BYTES = 1120
MAX_MESSAGE_BYTES = 256 * 1024

Record = bytes | Callable[[], bytes | None]


class Channel:
    __slots__ = (
        "_last_with_records",
        "_latest",
        "_message_bytes",
        "_messages",
        "_overflow",
        "_records",
        "batch",
        "batch_bytes",
        "number",
        "taken",
        "they_owe",
    )

    def __init__(self, batch_bytes: int = BATCH_BYTES) -> None:
        self.batch_bytes = batch_bytes
        self._latest: dict[Hashable, bytes] = {}
        self._records: dict[Hashable, Record] = {}
        self._overflow: bytes | None = None  # A record that the last batch had no room for.
        self._messages: deque[bytes] | None = None  # Made by need: an empty deque is 600 bytes.
        self._message_bytes = 0
        self._last_with_records = 0
        self.batch: list[bytes] = []  # In flight.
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
        """The batches that waiting messages would fill."""
        return self._message_bytes / BATCH_BYTES

    def knows(self, key: Hashable) -> bool:
        return key in self._latest

    def forget(self, key: Hashable) -> None:
        """Drop the memory of a key's value. A waiting value is still sent."""
        self._latest.pop(key, None)

    def add_message(self, item: bytes) -> bool:
        if self._message_bytes + len(item) > MAX_MESSAGE_BYTES:
            return False
        if self._messages is None:
            self._messages = deque()
        self._messages.append(item)
        self._message_bytes += len(item)
        return True

    def start_batch(self) -> bool:
        """Fill a batch, if none is in flight and something waits."""
        messages, batch = self._messages, self.batch
        if batch or not (self._records or self._overflow or messages):
            return False
        room = self._add_records()
        if batch:
            self._last_with_records = self.number + 1
        while messages and (not batch or len(messages[0]) <= room):
            batch.append(messages.popleft())
            room -= len(batch[-1])
            self._message_bytes -= len(batch[-1])
        if not messages:
            self._messages = None
        self.number += bool(batch)
        return bool(batch)

    def _add_records(self) -> int:
        """Return the room that is left."""
        room, records, batch = self.batch_bytes, self._records, self.batch
        item, self._overflow = self._overflow, None
        while item or records:
            if item is None:
                record = records.pop(next(iter(records)))
                item = record if isinstance(record, bytes) else record()
            if item and batch and len(item) > room:
                self._overflow = item
                break
            if item:
                batch.append(item)
                room -= len(item)
            item = None
        return room

    def acknowledge(self, taken: int) -> None:
        if taken == self.number:
            self.batch.clear()

    @property
    def owed(self) -> int:
        """The last batch that holds records. A function may yet find nothing to say."""
        certain = self._overflow or (
            self._records and any(isinstance(one, bytes) for one in self._records.values())
        )
        return self.number + 1 if certain else self._last_with_records

    @property
    def synced(self) -> bool:
        """Whether every record has arrived, both ways."""
        in_flight = self.batch and self._last_with_records == self.number
        return not (self._records or self._overflow or in_flight) and self.taken >= self.they_owe
