"""Three nodes under the outages that their design allows for."""

import pytest

import lqglink
from simulated_time import Loop
from three_nodes import assert_same, solved, statuses

BURSTS = {"loss": 0.05, "burst_ms": 50}
SEEN = "bursts", "mean_burst_ms", "longest_burst_ms", "fitted_burst_ms"


@pytest.mark.parametrize(
    ("link", "interval"), [("udp", 2), pytest.param("tcp", "events", marks=pytest.mark.slow)]
)
def test_a_run_has_the_outages_of_its_simulation(link, interval):
    design = solved("pendulum", cost=30, interval=interval, **BURSTS)
    loop = Loop(design, link, seed=5)
    loop.start_all((), {"drop": design.loss}, steps=1500)
    assert loop.finish() == statuses(0)
    ran = loop.report()
    assert_same(ran, lqglink.simulate(design, 1500, 5), *SEEN)
    assert ran.longest_burst_ms > 50


@pytest.mark.parametrize(("drop", "is_lossy"), [(0.05, False), (0.5, True)])
def test_outages_that_the_design_allows_for_raise_no_alarm(drop, is_lossy):
    design = solved(excess=100, loss=0.05, burst_ms=300)
    loop = Loop(design, seed=14)
    _, _, controller = loop.start_all((), {"drop": drop}, realtime=True, steps=2500)
    assert loop.finish() == statuses(0)
    result = loop.report()
    assert result.longest_burst_ms > 600  # past the watchdog's half second
    assert not [event for event in result.events if event["kind"] == "watchdog"]
    assert ("have not come" in controller.log) == is_lossy
    assert any("design with --loss" in notice for notice in result.notices) == is_lossy
    assert (result.verdict == "The loop was under control.") != is_lossy


@pytest.mark.slow
def test_events_that_crowd_into_outages_do_not_pass_for_a_lossy_link():
    drifting = lqglink.Problem(1, 1, 1, 1, 1, dt=0.01)
    design = lqglink.solve(drifting, excess=4000, interval="events", loss=0.05, burst_ms=300)
    healthy, lossy = (lqglink.simulate(design, drop=drop) for drop in (None, 0.12))
    assert (healthy.lost_packets > 0.1 * healthy.packets, healthy.notices) == (True, [])
    assert float(lossy.notices[0].split()[-1].rstrip(".")) == pytest.approx(0.12, abs=0.02)
