from math import inf

from hypothesis import given
from hypothesis import strategies as st

from genroutd.core.base.timers import Timer, Timers


@given(st.lists(st.tuples(st.integers(0, 3), st.sampled_from([1, 2, 3, 5, 8, inf])), max_size=30))
def test_each_timer_fires_once_at_the_time_last_set(settings):
    timers, fired = Timers(), []
    four = [Timer(timers, lambda number=number: fired.append(number)) for number in range(4)]
    for number, when in settings:
        four[number].at(when)
    for now in range(10):
        due = {number for number, when in dict(settings).items() if when == now}
        assert (timers.deadline() == now) == bool(due)
        timers.run(now)
        assert sorted(fired) == sorted(due)
        fired.clear()
    assert timers.deadline() == inf


def test_a_timer_that_keeps_being_brought_forward_leaves_little_behind():
    timers = Timers()
    timer = Timer(timers, lambda: timer.at(now + 1e7))
    for now in range(1000):
        timer.at(now)
        timers.run(now)
    assert len(timers._heap) < 100
    assert timers.deadline() == 999 + 1e7


def test_a_late_wake_up_is_remembered_for_a_moment():
    timers = Timers()
    Timer(timers, lambda: None).at(1.0)
    timers.sleep()
    timers.wake(1.001)
    assert timers.lag(1.001) == 0
    timers.wake(1.25)
    assert (timers.lag(1.25), timers.lag(1.75)) == (0.25, 0.125)
