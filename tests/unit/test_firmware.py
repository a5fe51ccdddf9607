"""The C ends against the Python ends."""

import random
from collections import defaultdict

import numpy as np
import pytest

import lqglink
from boards import DESIGNS, PROGRAMS, CController, CSensor, Firmware, example, gcc, tool, write
from lqglink.firmware.data import float_advice, float_excess
from lqglink.firmware.device_units import reading_of, safe_input_advice
from lqglink.problems.schedules import schedule_of
from lqglink_common.reference_tracking import set_point_origin
from lqglink_plant.emulators import LinearEmulator
from plants import stage
from support import slow_but

SEED = 2**62 + 12345


class BadLink:
    """It loses, repeats, delays and damages a few packets, and now and then many in a row."""

    def __init__(self, delay):
        self._random, self._delay, self._due = random.Random(1), delay, defaultdict(list)

    def carry(self, packet, sample):
        chance = self._random.random()
        if packet and chance > 0.03 and sample % 5000 < 4850:
            late = self._random.randrange(40) if chance < 0.05 else 0
            self._due[sample + self._random.randint(0, self._delay) + late].append(packet)
            if chance > 0.99:
                self._due[sample + self._random.randrange(70)].append(packet)
            elif chance > 0.985:
                self._due[sample].append(packet[:-1] + self._random.randbytes(2))
        return self._due.pop(sample, [])


def reading_at(sample, plant, model, error):
    """Now and then there is none, for up to 70 samples in a row."""
    if sample % 97 == 5 or (sample > 5000 and sample % 1300 < sample // 1300 * 10 % 80):
        return None
    if model.outlier_gate and sample % 89 == 0:
        error = np.nan
    return reading_of(model, plant.read()) + error


QUICK = ["rank 1", "set-points, a load, limits", "a gate, outputs, an operating point"]


@pytest.mark.parametrize("name", slow_but(QUICK, DESIGNS))
def test_the_c_ends_give_the_same_packets_and_inputs(name):
    design = DESIGNS[name]()
    firmware = Firmware(design, "folder")
    assert firmware.self_test() is None
    sensors = lqglink.Sensor(design, SEED), CSensor(firmware, SEED)
    controllers = lqglink.Controller(design, SEED), CController(firmware, SEED)
    plant, link = LinearEmulator(design.model, 1), BadLink(design.delay_samples)
    samples = 35_000 if name == "long header" else 10_000  # so that the header comes round
    outliers = {k: (-1) ** k * 10.0 ** (k % 9) for k in range(1000, samples, 1001)}
    outliers |= {samples - 100 + k: (-10.0) ** (10 + k // 4) for k in range(100)}
    model, longest = design.model, 0
    for sample in range(samples):
        measurement, set_point = reading_at(sample, plant, model, outliers.get(sample, 0.0)), None
        if model.track and sample % 500 == 0:
            set_point = sample % 17 - 5 + set_point_origin(model)
            assert all(end.set_point(set_point) for end in (sensors[1], controllers[1]))
        packet = sensors[0].step(measurement, set_point)
        assert sensors[1].step(measurement) == packet, sample
        arrived = link.carry(packet, sample)
        u = controllers[0].step(arrived, set_point)
        assert controllers[1].step(arrived).tolist() == u.tolist(), sample
        if sample % 100 == 0:
            assert (sensors[1].bits, controllers[1].age) == (sensors[0].bits, controllers[0].age)
        if sample % 3000 == 2999:
            for end in (*sensors, *controllers):
                end.skip(design.stride * 128)
        plant.apply(u if model.operating_input is None else u - model.operating_input)
        longest = max(longest, len(packet or b""))
    assert longest >= 10 * bool(design.rank)  # That takes a symbol near the limit.
    assert sensors[1].missing_readings == sensors[0].missing_readings > 100
    if model.outlier_gate:
        assert sensors[1].rejected_readings == sensors[0].rejected_readings > 5


@pytest.mark.slow
def test_both_count_on_past_any_32_bit_number_and_over_readings_that_are_not_finite(design):
    firmware = Firmware(design, "folder")
    sensors = lqglink.Sensor(design, 1), CSensor(firmware, 1)
    controllers = lqglink.Controller(design, 1), CController(firmware, 1)
    for gap in (2**16 - 20, 2**32 - 2**16 - 50, 2**52):
        for end in (*sensors, *controllers):
            end.skip(gap)
        for sample in range(40):
            packet = sensors[0].step(measurement := np.full(4, 0.01 * sample))
            assert sensors[1].step(measurement) == packet
            assert controllers[0].step([packet]) == controllers[1].step([packet])
            assert controllers[1].is_closed
        for value in (np.nan, -np.inf):
            assert sensors[1].step([0, 0, value, 0]) is None
            for end in (sensors[0], *controllers):
                end.skip(1)
    closed = [controllers[1].step() is not None and controllers[1].is_closed for _ in range(60)]
    assert closed == [True] * 48 + [False] * 12  # half a second after the last packet


@pytest.mark.slow
def test_a_schedule_that_is_built_in_is_followed_until_another_set_point_is_given():
    problem = lqglink.load_problem("spring", track=[0, 1], input_max=6, C=[1, 0], V=1e-8)
    design, rows = lqglink.solve(problem, excess=80, delay_ms=30), [[0, 1, 0], [1, -2, 0]]
    firmware = Firmware(design, "folder", schedule=schedule_of(design, rows))
    assert firmware.self_test() is None
    lqglink.simulate(design, 300, set_point=rows, out="out")
    columns, sensor, controller = (
        lqglink.read_columns("out"),
        CSensor(firmware, 0),
        CController(firmware, 0),
    )
    for end in (sensor, controller):
        assert not any(map(end.set_point, ([1.6, 0], [1, 1], [np.nan, 0], [-np.inf, 0])))
    for y, u in zip(columns["y0"], columns["u0"], strict=True):
        assert controller.step([sensor.step([y])]) == [u]
    controller = CController(firmware, 0)
    assert controller.set_point([0.5, 0])
    controller.skip(10**7)
    assert controller.step() == pytest.approx([2])


def excess_cost(design, sensor, controller, samples):
    plant, errors = LinearEmulator(design.model, 0), np.zeros((samples, design.model.inputs))
    for error in errors:
        u = controller.step([sensor.step(plant.read())])
        error[:] = u - design.K @ plant.state
        plant.apply(u)
    return np.mean(np.sum(errors @ design.G * errors, axis=1))


@pytest.mark.slow
def test_float_at_either_end_meets_the_cost(design):
    firmware, target = (
        Firmware(design, "folder", is_float=True),
        design.target_cost - design.min_cost,
    )
    assert firmware.self_test() is None
    for ends in (
        (CSensor(firmware, 1), lqglink.Controller(design, 1)),
        (lqglink.Sensor(design, 1), CController(firmware, 1)),
    ):
        assert excess_cost(design, *ends, 100_000) == pytest.approx(target, rel=0.03)
    assert not float_advice(design)


@pytest.mark.slow
def test_the_self_test_allows_for_round_off_that_grows_between_packets():
    design = example("pendulum-outputs", cost=1e9, interval=60)()
    assert Firmware(design, "folder", is_float=True).self_test() is None


@pytest.mark.slow
def test_float_that_is_too_coarse_is_warned_of(pendulum):
    design = lqglink.solve(pendulum, excess=1e-9)
    ends = lqglink.Sensor(design, 1), CController(Firmware(design, "folder", is_float=True), 1)
    added = excess_cost(design, *ends, 20_000) - (design.target_cost - design.min_cost)
    assert 0.2 < added / float_excess(design) < 5
    assert "leave out --float" in float_advice(design)[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in DESIGNS if "gate" in name])
def test_the_self_test_passes_in_float_at_an_operating_point(name):
    assert Firmware(DESIGNS[name](), "folder", is_float=True).self_test() is None


def test_an_operating_point_that_a_board_cannot_serve_is_warned_of():
    near, far = (stage(outputs=True, operating_point=origin) for origin in (1, 1e6))
    assert not float_advice(near)
    assert "round-off at the operating point" in float_advice(far)[0]
    limits = {"input_min": -1, "input_max": 1}
    assert not safe_input_advice(stage(outputs=True, operating_input=1, **limits).model)
    assert safe_input_advice(stage(outputs=True, operating_input=2, **limits).model)


@pytest.mark.parametrize(
    ("name", "is_float", "frames"),
    [("rank 1", True, 1_000_000), ("rank 4, repeats, interval", False, 100_000)],
)
@pytest.mark.slow
def test_random_and_damaged_frames_cause_no_fault(name, is_float, frames):
    write(DESIGNS[name](), "folder", is_float)
    sanitizers = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    gcc("folder", PROGRAMS / "fuzz.c", *sanitizers, "-O1", "-g", "-o", "fuzz")
    used, closed = map(int, tool("./fuzz", frames).split())
    assert frames / 1000 < used < frames / 2
    assert closed > frames / 100
