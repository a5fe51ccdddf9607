"""Measuring a round trip with echoes, and the timer for retransmission in lockstep."""

import numpy as np
import pytest

from lqglink_common.errors import RunError
from lqglink_common.protocol.round_trip import MOST_ECHOES, RetransmissionTimer, RoundTripMeter

TICKS = [tick / 1000 for tick in range(10_000)]


def measure(returns_at, tries=MOST_ECHOES, timeout=30):
    """The round trip, and when each echo left. `returns_at` gets an echo's number and that time."""
    sent, under_way = [], {}

    def send(_role, number, now):
        sent.append(now)
        under_way[number] = returns_at(number, now)

    meter = RoundTripMeter(send, timeout)
    meter.start("sensor", tries, 0.0)
    for now in TICKS:
        for number in [number for number, due in under_way.items() if due <= now + 1e-9]:
            del under_way[number]
            if (seconds := meter.receive(number, now)) is not None:
                assert not meter.is_measuring
                return pytest.approx(seconds), pytest.approx(sent)
        meter.tend(now)
    return None


def test_the_second_quickest_echo_decides():
    trips = [0.2, 0.001, 0.03, 0.02, 0.04]
    assert measure(lambda number, now: now + trips[number], tries=5)[0] == 0.02


@pytest.mark.parametrize(("seconds", "echoes"), [(0.01, MOST_ECHOES), (0.11, 10), (0.49, 3)])
def test_echoes_go_one_at_a_time_for_a_second_and_at_least_thrice(seconds, echoes):
    assert measure(lambda _, now: now + seconds) == (seconds, list(seconds * np.arange(echoes)))


def test_a_lost_echo_is_replaced_after_half_a_second():
    result = measure(lambda number, now: now + 0.01 if number else np.inf, tries=3)
    assert result == (0.01, [0, 0.5, 0.51, 0.52])


def test_a_round_trip_longer_than_that_is_still_measured():
    assert measure(lambda _, now: now + 0.7)[0] == 0.7


def test_an_echo_that_is_slow_does_not_hold_up_the_next():
    line = [0.45]  # A sync is still on its way.

    def queue(_number, now):
        line.append(max(line[-1], now) + 0.27)
        return line[-1]

    assert measure(queue)[0] == 0.27


def test_the_meter_gives_up_at_the_timeout():
    meter = RoundTripMeter(lambda *_: None, 2)
    meter.start("sensor", 3, 10.0)
    assert meter.receive(77, 10.1) is None  # None of its own has that number.
    meter.tend(12.0)
    with pytest.raises(RunError, match="no echo came back by way of the sensor in 2 s"):
        meter.tend(12.001)


def waits(timer):
    """Between the retransmissions of a packet that is never answered."""
    timer.start(0.0)
    return np.diff([0, *(now for now in TICKS if timer.expires(now))])


def test_the_waits_between_retransmissions_grow_to_a_second():
    expected = [0.155, 0.155, 0.31, 0.465, 0.62, 0.775, 0.93, 1, 1]
    assert waits(RetransmissionTimer())[:9] == pytest.approx(expected, abs=0.0011)


def test_only_a_packet_that_is_unanswered_is_retransmitted():
    timer = RetransmissionTimer()
    assert not timer.expires(100.0)
    timer.start(100.0)
    timer.stop(100.01)
    assert not timer.expires(200.0)


@pytest.mark.parametrize(("seconds", "wait"), [(0.001, 0.032), (0.4, 0.83), (5, 2.03)])
def test_the_first_wait_is_twice_the_round_trip_and_a_margin(seconds, wait):
    timer = RetransmissionTimer()
    for _ in range(100):
        timer.start(0.0)
        timer.stop(seconds)
    assert waits(timer)[0] == pytest.approx(wait, abs=0.0011)


@pytest.mark.parametrize("answered_at", [0.2, 5.0])
def test_an_answer_to_a_retransmission_is_not_taken_for_a_measurement(answered_at):
    timer = RetransmissionTimer()
    timer.start(0.0)
    assert timer.expires(0.16)
    timer.stop(answered_at)
    assert waits(timer)[0] == pytest.approx(0.03 + 0.125 * 9 / 8, abs=0.0011)
