"""A C end that joins a running loop with a set-point leaps to where a Python end steps."""

from pathlib import Path

import numpy as np
import pytest

import lqglink
from boards import DESIGNS, CController, CSensor, Firmware, gcc, tool
from lqglink.problems.schedules import schedule_of

pytestmark = pytest.mark.slow

GAPS = (1, 2, 9, 75, 700, 3000, 4095, 19_999, 20_050, 2**40)

COUNTING_STEPS = """
#include <stdio.h>
#include "lqglink.h"
static int steps;
void __real_lqglink_control_and_predict(lqglink_real *estimate, lqglink_real *input);
void __wrap_lqglink_control_and_predict(lqglink_real *estimate, lqglink_real *input)
{
    steps++;
    __real_lqglink_control_and_predict(estimate, input);
}
int main(void)
{
    static lqglink_controller controller;
    static lqglink_sensor sensor;
    lqglink_controller_init(&controller, 0);
    lqglink_controller_skip(&controller, 19999);
    printf("%d ", steps);
    steps = 0;
    lqglink_sensor_init(&sensor, 0);
    lqglink_sensor_skip(&sensor, 19999);
    printf("%d", steps);
}
"""


def oven():
    """Its input stays at the limit for some 3,000 samples."""
    keys = {"track": 0, "input_min": -10, "input_max": 10}
    return lqglink.solve(lqglink.Problem(0.9995, 5e-4, 1e-6, 1e4, 1, dt=0.01, **keys), excess=40)


def two_ovens():
    """One input leaves its limit long before the other."""
    eye, keys = np.eye(2), {"track": [0, 1], "input_min": -10, "input_max": 10}
    problem = lqglink.Problem(0.995 * eye, 0.005 * eye, 1e-6 * eye, 1e3 * eye, eye, dt=0.01, **keys)
    return lqglink.solve(problem, excess=80, delay_ms=30)


@pytest.mark.parametrize(
    ("solve", "set_point"),
    [(two_ovens, [2, -9]), (DESIGNS["set-points, a load, limits"], 10)],
)
def test_the_c_ends_agree_with_the_python_ends_after_any_gap(solve, set_point):
    design = solve()
    firmware, reading = Firmware(design, "folder"), np.ones(design.model.readings)
    for gap in GAPS:
        sensor, controller = lqglink.Sensor(design, 1), lqglink.Controller(design, 1)
        c_sensor, c_controller = CSensor(firmware, 1), CController(firmware, 1)
        for end, c_end in ((sensor, c_sensor), (controller, c_controller)):
            assert c_end.set_point(np.atleast_1d(set_point))
            c_end.skip(gap)
            end.skip(gap, set_point)
        for _ in range(6):
            assert c_sensor.step(reading) == sensor.step(reading), gap
            assert c_controller.step() == pytest.approx(controller.step(), rel=1e-9), gap


def test_few_leaps_cross_long_saturations_and_none_passes_a_change_in_the_schedule():
    design = oven()
    schedule = schedule_of(design, [[0, 1], [5, -2], [30, 4], [31, 3]])
    firmware = Firmware(design, "folder", schedule=schedule)
    stepping = CController(firmware, 0)
    inputs = [stepping.step() for _ in range(8000)]
    for gap in range(1, 8000, 37):
        leaping = CController(firmware, 0)
        leaping.skip(gap)
        assert leaping.step() == pytest.approx(inputs[gap], rel=1e-9), gap

    Path("count.c").write_text(COUNTING_STEPS)
    gcc("folder", "count.c", "-Wl,--wrap=lqglink_control_and_predict", "-o", "count")
    assert all(0 < int(steps) < 300 for steps in tool("./count").split())
