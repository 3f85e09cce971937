"""Reliable, ordered delivery of items to one neighbour, a batch at a time."""

from collections import deque
from collections.abc import Hashable

BATCH_BYTES = 1150  # With every header and a MAC, a batch fits the least IPv6 MTU.
MAX_MESSAGE_BYTES = 256 * 1024


class Channel:
    """Records are state: only a key's last value matters. Messages are events: each matters."""

    __slots__ = (
        "_last_with_records",
        "_message_bytes",
        "_messages",
        "_posted",
        "_records",
        "batch",
        "number",
        "taken",
        "they_owe",
    )

    def __init__(self) -> None:
        self._posted: dict[Hashable, bytes] = {}
        self._records: dict[Hashable, bytes] = {}
        self._messages: deque[bytes] | None = None  # Made by need: an empty deque is 600 bytes.
        self._message_bytes = 0
        self._last_with_records = 0
        self.batch: list[bytes] = []  # In flight.
        self.number = 0
        self.taken = 0
        self.they_owe = 0

    def post(self, key: Hashable, item: bytes) -> None:
        """Send a record, unless the neighbour has that value already."""
        if self._posted.get(key) != item:
            self._posted[key] = self._records[key] = item

    def post_last(self, key: Hashable, item: bytes) -> None:
        """Send a record that arrives after every record posted before it."""
        self._records.pop(key, None)
        self._records[key] = item

    def forget(self, key: Hashable) -> None:
        """Drop the memory of a key that is no longer in use. A waiting value is still sent."""
        self._posted.pop(key, None)

    def mail(self, item: bytes) -> bool:
        if self._message_bytes + len(item) > MAX_MESSAGE_BYTES:
            return False
        if self._messages is None:
            self._messages = deque()
        self._messages.append(item)
        self._message_bytes += len(item)
        return True

    def start_batch(self) -> bool:
        """Fill a batch, if none is in flight and something waits."""
        records, messages, batch = self._records, self._messages, self.batch
        if batch or not (records or messages):
            return False
        self.number += 1
        room = BATCH_BYTES
        if records:
            self._last_with_records = self.number
            for key, item in list(records.items()):
                if batch and len(item) > room:
                    break
                batch.append(records.pop(key))
                room -= len(item)
        while messages and (not batch or len(messages[0]) <= room):
            batch.append(messages.popleft())
            room -= len(batch[-1])
            self._message_bytes -= len(batch[-1])
        if not messages:
            self._messages = None
        return True

    def acknowledge(self, taken: int) -> None:
        if taken == self.number:
            self.batch.clear()

    @property
    def owed(self) -> int:
        return self.number + 1 if self._records else self._last_with_records

    @property
    def synced(self) -> bool:
        """Whether every record has arrived, both ways."""
        in_flight = self.batch and self._last_with_records == self.number
        return not (self._records or in_flight) and self.taken >= self.they_owe
