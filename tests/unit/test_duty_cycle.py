"""A design with a duty cycle fits it, or is refused with options that do."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import lqglink
from commands import invoke
from lqglink.simulation.loop import Loop
from lqglink.synthesis.spec import revised_spec
from lqglink_common.airtime import PACKET_SHARE, DutyCycle
from lqglink_common.design_file import fingerprint, to_document
from lqglink_common.serial_timing import line_bytes
from support import refusal

FAST = {"air_rate": 50_000, "preamble_ms": 2}
TANK = lqglink.Problem(A=[[0.999]], B=[[0.01]], W=[[1e-4]], Q=[[1]], R=[[1]], dt=0.1)


def measured_share(design, samples=100_000):
    """Of the time, for the packets that a simulation really wrote."""
    blocks = Loop(design, 1, 0.0).blocks(samples)
    sizes = np.concatenate([block["sensor"]["bytes"] for block in blocks])
    frames = line_bytes(sizes[sizes > 0], keyed=True)
    return design.duty_cycle.airtime(frames).sum() / (samples * design.model.dt)


def test_a_frame_is_on_air_for_its_preamble_and_its_bits():
    assert DutyCycle(0.01).airtime(51) == pytest.approx(0.25)
    assert DutyCycle(0.5, 1000, 0).airtime(10) == pytest.approx(0.08)


@pytest.mark.parametrize(
    "options",
    [
        {"excess": 65, "interval": "auto"},
        {"bitrate": 2, "interval": "auto"},
        {"baud": 9600},
    ],
    ids=str,
)
def test_the_interval_gives_way(options):
    free, design = (lqglink.solve(TANK, **options, duty_cycle=share) for share in (None, 0.01))
    assert design.interval > free.interval
    assert 0.9 < measured_share(design) / (PACKET_SHARE * 0.01) <= 1


@pytest.mark.slow
def test_events_give_way(pendulum):
    design = lqglink.solve(pendulum, bitrate=60, interval="events", duty_cycle=0.04, **FAST)
    assert 0.85 < measured_share(design) / (PACKET_SHARE * 0.04) <= 1


@pytest.mark.parametrize(
    ("share", "interval", "remedy"), [(0.1, 1, "--interval auto"), (0.05, "auto", "--cost")]
)
def test_a_refusal_names_options_that_fit(pendulum, share, interval, remedy):
    words = refusal(lqglink.solve, pendulum, 30, interval=interval, duty_cycle=share, **FAST)
    assert "50000 bit/s on air (--air-rate) and 2 ms of preamble (--preamble)" in words
    remedies = re.search(r"the rest\. (.*) would do", words)[1].split(", or ")
    assert remedies[0].startswith(remedy)
    given = f"--cost 30 --interval {interval} --duty-cycle {share} --air-rate 50000 --preamble 2"
    for each in remedies:
        invoke(f"design pendulum {given} {each} -o design.json")
        design = lqglink.load_design("design.json")
        assert measured_share(design) <= PACKET_SHARE * design.duty_cycle.share


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"duty_cycle": 0.01}, "It takes a faster radio. That assumes 2400 bit/s"),
        ({"duty_cycle": 0.004}, "14.4 s on air in an hour, and the ends need 15 s"),
        ({"duty_cycle": 0}, "above 0 and at most 1"),
        ({"duty_cycle": 10}, "above 0 and at most 1"),
        ({"duty_cycle": 0.1, "air_rate": 0}, "air rate must be"),
        ({"duty_cycle": 0.1, "preamble_ms": -1}, "preamble must be"),
        ({"air_rate": 9600}, "only with --duty-cycle"),
        ({"preamble_ms": 0}, "only with --duty-cycle"),
    ],
)
def test_what_is_refused(pendulum, options, words):
    assert words in refusal(lqglink.solve, pendulum, 30, **options)


def test_a_duty_cycle_needs_the_sample_time():
    assert "needs dt" in refusal(lqglink.solve, lqglink.Problem(0.5, 1, 1, 1, 1), duty_cycle=0.5)


def test_the_design_file_keeps_the_radio(pendulum):
    plain = lqglink.solve(pendulum, 30)
    lqglink.save_design(lqglink.solve(pendulum, 30, duty_cycle=0.5, **FAST), "design.json")
    stored = lqglink.load_design("design.json")
    assert stored.duty_cycle == revised_spec(stored, {}).radio == DutyCycle(0.5, 50_000, 0.002)
    assert [to_document(each)["version"] for each in (plain, stored)] == [1, 3]
    assert (
        fingerprint(stored) != fingerprint(plain) == fingerprint(replace(stored, duty_cycle=None))
    )


def test_the_design_says_what_it_assumed(caplog):
    command = "design spring --excess 300 --interval 20 --duty-cycle 1"
    assert "2400 bit/s on air (--air-rate)" in invoke(command).stdout
    figures = json.loads(invoke(f"{command} --json").stdout)
    assert (figures["duty_cycle"], figures["air_rate"], figures["preamble_ms"]) == (1, 2400, 80)
    caplog.clear()
    lqglink.solve(TANK, interval=200, excess=99, duty_cycle=0.01, delay_ms=100)
    assert "late" not in caplog.text
    lqglink.solve(TANK, interval=200, excess=99, duty_cycle=0.01)
    assert "every packet would be late" in caplog.text
