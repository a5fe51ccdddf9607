"""Recovering the sensor's clock from the times at which its packets arrive."""

import random

import numpy as np
import pytest

from lqglink_common.protocol.clock_recovery import ClockRecovery


def test_a_burst_of_old_packets_does_not_move_the_clock():
    clock = ClockRecovery(0.01)
    for sample in [*range(756), *range(1000, 1500)]:
        clock.observe(sample, 10 if 500 <= sample < 1000 else 0.01 * sample)
        assert clock.start_of(sample) == pytest.approx(0.01 * sample)


@pytest.mark.parametrize("ppm", [-5000, 0, 500])
@pytest.mark.parametrize("gaps", [(1,), (4,), (1, 9, 40), (300,)])
def test_the_clock_is_recovered_through_jitter_and_stalls(ppm, gaps):
    chance, clock, period = random.Random(ppm), ClockRecovery(0.01), 0.01 / (1 + ppm / 1e6)
    sample, errors, stalled_until = 10**6, [], 0.0
    for _ in range(3000):
        sample += chance.choice(gaps)
        began = 7 + sample * period
        errors.append(clock.start_of(sample) - began)
        if chance.random() < 0.005:
            stalled_until = began + 0.3
        clock.observe(sample, max(began + chance.expovariate(2000), stalled_until))
    assert np.abs(errors[150:]).max() < 0.002
    assert 1e6 * clock.drift == pytest.approx(ppm, abs=100)


@pytest.mark.parametrize("drift", [-0.1, 0.1])
def test_no_drift_beyond_the_limit_is_believed(drift):
    clock = ClockRecovery(0.01)
    for sample in range(1000):
        clock.observe(sample, 0.01 * sample * (1 + drift))
    assert 0.015 < abs(clock.start_of(1) - clock.start_of(0) - 0.01) / 0.01 < 0.0201
