"""Estimating the loss on the way in, from the gaps in a neighbour's sequence numbers.

A running average would wander, and addresses with it. So loss is measured in a *study*: the
neighbour is asked for enough datagrams to give a good figure, and that figure is then held. Later
datagrams only feed Page's cumulative sum test, which asks whether the link has become some three
times better or worse. If it has, a new study begins, and its result replaces the held figure only
if chance cannot explain the difference.
"""

from math import inf, log, sqrt

FIRST_SAMPLES = 16  # Enough for a link that loses none, at a node whose other links lose none.
WARY_SAMPLES = 64  # For a study at a node that has seen loss on any link.
LOSSY_SAMPLES = 192  # For a study of a link that has lost some.
HOPELESS_LOSS = 0.6  # An exact figure for such a link would change no choice.

DIGITS = 3  # As the neighbour is told.
EARLY_SAMPLES = 10
# In standard deviations. A study is looked at after each sample, so an early verdict needs more.
SIGNIFICANT, SIGNIFICANT_EARLY = 3.0, 4.0
CHANGE_ODDS = 3.0  # A new study begins when the odds of loss change by this factor.
CHANGE_EVIDENCE = 11.5  # A log of likelihoods: about one false alarm in 100,000 datagrams.
LEAST_LOSS, LEAST_WORSE = 0.005, 0.08
OUTAGE_GAP, OUTAGE_CHANCE = 6, 1e-4  # So long and unlikely a run of losses says nothing of loss.
REORDER_WINDOW = 64
RECENT_WEIGHT = 1 / 32
STUDY_GAP = 5.0  # From the start of one to the next.

# Loss may come from our own traffic, and go when that has moved away. So a link is not found
# better until a hold has passed, which doubles each time that the loss comes back.
FIRST_HOLD, LONGEST_HOLD = 30.0, 1920.0


class LossEstimate:
    def __init__(self) -> None:
        self.held = 0.0
        self.recent = 0.0  # A running figure, which no cost depends on.
        self.until = FIRST_SAMPLES  # The sequence number that ends the study.
        self.heard = 0  # The highest sequence number.
        self.lost = self._counted = 0  # In the study.
        self._began = 0  # The last sequence number before it.
        self._began_at = -inf
        self._missing = 0  # Bit i is set if datagram `heard` - i was counted as lost.
        self._level = 0.0  # What the last study found.
        self._worse = self._better = 0.0
        self._rose_at, self._hold = -inf, 0.0

    @property
    def studying(self) -> bool:
        return self.heard < self.until

    @property
    def has_risen(self) -> bool:
        """Whether the link was better once, and so may soon be again."""
        return self._rose_at > -inf and self.held > LEAST_LOSS

    def be_wary(self) -> None:
        """Loss has shown nearby, so a few clean datagrams prove little."""
        if not self._began:
            self.until = max(self.until, WARY_SAMPLES)

    def count(self, sequence: int, now: float, *, crowded: bool = False) -> None:
        """Count a datagram that is newer than all before it.

        What a `crowded` link loses comes of its load, which must move no address.
        """
        studying, gap, self.heard = self.studying, sequence - self.heard - 1, sequence
        if gap >= OUTAGE_GAP and self._is_outage(gap, studying):
            gap = self._missing = 0
        if gap or self._missing:
            run = min(gap, REORDER_WINDOW)
            self._missing = (self._missing << run | (1 << run) - 1) << 1 & (1 << REORDER_WINDOW) - 1
        if gap or self.recent:
            self.recent = (1 - (1 - self.recent) * (1 - RECENT_WEIGHT) ** gap) * (1 - RECENT_WEIGHT)
        if crowded:
            return
        if studying:
            self._study(gap, now)
        elif gap or self._worse or self._level:
            self._watch(gap, now)

    def count_hello(self, gap: int, now: float) -> None:
        """Radios lose more multicast than unicast, so hellos can only show a link better."""
        if not self.studying:
            self._watch_for_better(gap, now)

    def count_late(self, sequence: int) -> None:
        """A datagram that was overtaken was not lost."""
        age = self.heard - sequence
        if age < REORDER_WINDOW and self._missing >> age & 1:
            self._missing ^= 1 << age
            self._worse = 0.0
            self.lost = max(self.lost - 1, 0)

    def _is_outage(self, gap: int, studying: bool) -> bool:
        if studying and self._counted - self.lost < EARLY_SAMPLES:
            return False
        loss = (self.lost + 1) / (self._counted + 2) if studying else max(self._level, self.recent)
        return loss**gap < OUTAGE_CHANCE

    def _study(self, gap: int, now: float) -> None:
        self.lost += gap
        self._counted += gap + 1
        loss = self.lost / self._counted
        if self.lost:
            if self._counted >= EARLY_SAMPLES:
                self.recent = loss
            hopeless = loss > HOPELESS_LOSS and self._counted >= FIRST_SAMPLES
            wanted = WARY_SAMPLES if hopeless else LOSSY_SAMPLES
            self.until = max(self.until, self._began + wanted)
        if not self.studying:
            self._level, self._worse, self._better = loss, 0.0, 0.0
        first_verdict = not (self.studying or self._began)
        if first_verdict or (self._counted >= EARLY_SAMPLES and self._differs(loss)):
            self._take(loss, now)
        elif not self.studying and (self._rose_at > self._began_at or not self.lost):
            self.held = round(
                loss, DIGITS
            )  # The held figure was an early one, or the link is now clean.

    def _differs(self, loss: float) -> bool:
        middle = (loss + self.held) / 2
        variance = middle * (1 - middle) * (1 / self._counted + 1 / LOSSY_SAMPLES)
        return abs(loss - self.held) > (
            SIGNIFICANT_EARLY if self.studying and self._began else SIGNIFICANT
        ) * sqrt(variance)

    def _take(self, loss: float, now: float) -> None:
        if self._began and loss > self.held and self._rose_at <= self._began_at:
            relapse = now - self._rose_at < 8 * self._hold
            self._hold = min(2 * self._hold, LONGEST_HOLD) if relapse else FIRST_HOLD
            self._rose_at = now
        self.held = round(loss, DIGITS)

    def _watch(self, gap: int, now: float) -> None:
        level = min(max(self._level, LEAST_LOSS), 1 - LEAST_LOSS)
        worse = max(_with_odds(level, CHANGE_ODDS), LEAST_WORSE)
        self._worse = max(self._worse + _evidence(gap, level, worse), 0.0)
        self._watch_for_better(gap, now)

    def _watch_for_better(self, gap: int, now: float) -> None:
        if self.held > LEAST_LOSS:
            level = min(max(self._level, LEAST_LOSS), 1 - LEAST_LOSS)
            better = _with_odds(level, 1 / CHANGE_ODDS)
            self._better = max(self._better + _evidence(gap, level, better), 0.0)
        improved = self._better > CHANGE_EVIDENCE and now > self._rose_at + self._hold
        if (improved or self._worse > CHANGE_EVIDENCE) and now > self._began_at + STUDY_GAP:
            self._began, self._began_at, self.until = self.heard, now, self.heard + WARY_SAMPLES
            self.lost = self._counted = self._missing = 0


def _with_odds(loss: float, factor: float) -> float:
    return loss * factor / (loss * factor + 1 - loss)


def _evidence(gap: int, loss: float, other: float) -> float:
    """Return how much likelier `gap` losses and one arrival are under `other` than `loss`."""
    return gap * log(other / loss) + log((1 - other) / (1 - loss))
