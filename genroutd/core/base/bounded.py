"""Containers and rates that cannot grow past their limits."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Container, Hashable
from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Cache(OrderedDict[K, V]):
    """A mapping that forgets the entry that was `put` longest ago."""

    __slots__ = ("limit",)

    def __init__(self, limit: int = 0) -> None:
        super().__init__()
        self.limit = limit

    def put(self, key: K, value: V) -> None:
        self[key] = value
        self.move_to_end(key)
        if len(self) > self.limit:
            self.popitem(last=False)

    def put_fairly(self, key: K, value: V, owner_of: Callable[[K, V], Hashable]) -> None:
        """Like `put`, but the owner of the most entries is the one that loses its oldest."""
        if key not in self and len(self) >= self.limit:
            owners = [owner_of(*entry) for entry in self.items()]
            ((greediest, _),) = Counter(owners).most_common(1)
            del self[list(self)[owners.index(greediest)]]
        self.put(key, value)


class Recent:
    """Remembers at least the last `limit` keys, and at most twice as many."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._young: set[Hashable] = set()
        self._old: Container[Hashable] = ()

    def is_new(self, key: Hashable) -> bool:
        """Remember `key`, and tell whether it was unknown."""
        if key in self._young or key in self._old:
            return False
        if len(self._young) >= self._limit:
            self.age()
        self._young.add(key)
        return True

    def age(self) -> None:
        """Forget the keys from before the last call."""
        self._young, self._old = set(), self._young


class Rate:
    """A token bucket."""

    def __init__(self, per_second: float, burst: float) -> None:
        self._per_second = per_second
        self._burst = self._tokens = burst
        self._filled_at = float("-inf")

    def allows(self, now: float, cost: float = 1) -> bool:
        self._tokens = min(self._burst, self._tokens + (now - self._filled_at) * self._per_second)
        self._filled_at = now
        if self._tokens < cost:
            return False
        self._tokens -= cost
        return True


class SharedRate:
    """A token bucket for all, and a small reserve for each payer, which no other can use up."""

    RESERVE_A_SECOND, MAX_PAYERS = 20, 4096

    def __init__(self, per_second: float, burst: float) -> None:
        self._common = Rate(per_second, burst)
        self._reserves: Cache[Hashable, Rate] = Cache(self.MAX_PAYERS)

    def allows(self, payer: Hashable, now: float) -> bool:
        if self._common.allows(now):
            return True
        reserve = self._reserves.get(payer) or Rate(self.RESERVE_A_SECOND, self.RESERVE_A_SECOND)
        self._reserves.put(payer, reserve)
        return reserve.allows(now)


class Waiting(Generic[K, V]):
    """Packets that are held until something is known of where they go."""

    EACH, IN_ALL = 256, 4096

    def __init__(self, counters: Counter[str]) -> None:
        self._counters = counters
        self._packets: dict[K, list[V]] = {}
        self._count = 0

    def __contains__(self, key: K) -> bool:
        return key in self._packets

    @property
    def full(self) -> bool:
        return self._count >= self.IN_ALL

    def add(self, key: K, packet: V) -> None:
        if not self.full and len(self._packets.get(key, ())) < self.EACH:
            self._packets.setdefault(key, []).append(packet)
            self._count += 1
        else:
            self._counters["dropped_lookup_queue_full"] += 1

    def take(self, key: K, is_ready: Callable[[V], bool] = lambda _: True) -> list[V]:
        taken: list[V] = []
        for packet in self._packets.pop(key, ()):
            (taken if is_ready(packet) else self._packets.setdefault(key, [])).append(packet)
        self._count -= len(taken)
        return taken
