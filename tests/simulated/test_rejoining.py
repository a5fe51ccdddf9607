"""Three nodes through restarts, broken connections and peers that stay away."""

import signal
import socket

import pytest

import lqglink
from lqglink_common.transport.addresses import HostAddress
from simulated_time import Loop
from support import last_recorded_sample, slow_but
from three_nodes import assert_in_control, assert_same, run_to, solved, span, statuses, with_coder


def restart(loop, role, sample):
    """It is killed at this sample, and started again half a second later."""
    run_to(loop, sample)
    loop.nodes[role].kill()
    loop.run(0.5).start(role)


@pytest.mark.parametrize("realtime", [False, True])
@pytest.mark.parametrize("coder", slow_but(["gaussian"], ["gaussian", "adaptive", "markov"]))
def test_killed_nodes_rejoin(coder, realtime):
    loop = Loop(with_coder(solved(), coder))
    loop.start_all(realtime=realtime, steps=900)
    restart(loop, "sensor", 300)
    restart(loop, "controller", 600)
    assert loop.finish() == statuses(0)
    result, columns = loop.report(), loop.columns()
    assert [e["role"] for e in result.events if e["kind"] == "rejoined"] == ["sensor", "controller"]
    assert result.traffic["resync"]["bytes"] > 0
    assert sum("has no ending" in notice for notice in result.notices) == 2
    missing = columns["sample"][columns["packet_missing"] > 0].tolist()
    assert missing == ([*span(300, 351), 649] if realtime else [])
    assert result.missed_deadlines == (49 if realtime else 0)
    assert_in_control(columns)


def test_in_lockstep_nodes_rejoin_a_run_with_events():
    loop = Loop(solved(excess=100, interval="events", delay_ms=20))
    loop.start_all(steps=2000)
    restart(loop, "sensor", 300)
    restart(loop, "controller", 600)
    assert loop.finish() == statuses(0)
    assert loop.columns()["cost"][-1000:].mean() < 0.05  # Left alone, it costs 0.3.


@pytest.mark.parametrize("realtime", [False, True])
def test_a_plant_that_is_restarted_takes_up_the_run(realtime):
    loop = Loop(solved())
    first, sensor, controller = loop.start_all(realtime=realtime)
    run_to(loop, 20)
    first.stop(signal.SIGTERM)
    second = loop.run(1).start("plant", realtime=realtime, steps=400)
    assert (first.status, sensor.status, controller.status) == (130, None, None)
    assert loop.finish() == statuses(0)
    result = loop.report()
    assert result.run == first.outcome.info.run == second.outcome.info.run
    rejoined = [(e["role"], e["sample"]) for e in result.events if e["kind"] == "rejoined"]
    assert rejoined == [("plant", 121 if realtime else 21)]
    assert_in_control(loop.columns())


@pytest.mark.parametrize("coder", slow_but(["gaussian"], ["gaussian", "adaptive"]))
def test_a_lockstep_run_outlives_broken_connections_with_its_cost_unchanged(coder):
    loop = Loop(design := with_coder(solved(), coder))
    _, sensor, controller = loop.start_all(steps=100)
    # Each connection breaks with the sample at each of its three hops.
    cuts = [(sensor, 0), (sensor, 1), (controller, 1)]
    for number, (node, tap) in enumerate(cuts * 3):
        run_to(loop, 10 * (number + 1))
        loop.run(0.00025 + 0.0005 * (number // 3))
        node.taps[tap].close()
    assert loop.finish() == statuses(0)
    assert [node.log.count("lost the connection") for node in (sensor, controller)] == [6, 3]
    assert loop.report().cost == pytest.approx(lqglink.simulate(design, 100).cost, rel=1e-12)


@pytest.mark.parametrize("order", ["sensor controller plant", "plant sensor controller"])
def test_nodes_start_in_any_order(order):
    loop = Loop(solved())
    for role in order.split():
        loop.run(1).start(role, **({"steps": 200} if role == "plant" else {}))
    assert loop.finish() == statuses(0)
    assert_same(loop.report(), lqglink.simulate(solved(), 200))


@pytest.mark.parametrize(
    ("role", "words"),
    [
        ("plant", "no controller joined memory://plant within 5 s"),
        ("controller", "the plant at memory://plant did not answer within 5 s"),
        ("sensor", "the controller at memory://link did not answer within 5 s"),
    ],
)
def test_a_peer_that_never_appears_is_named_with_its_address(role, words):
    loop = Loop(solved())
    node = loop.start(role, timeout=5)
    node.freeze(60)  # as if it were compiling, which does not count
    assert loop.finish() == {role: 1}
    assert node.error.startswith(words)
    assert 65 <= node.ended_at <= 65.021


@pytest.mark.parametrize("realtime", [False, True])
def test_a_sensor_that_goes_quiet_is_named(realtime):
    loop = Loop(solved())
    _, sensor, controller = loop.start_all(controller={"timeout": 4}, realtime=realtime)
    run_to(loop, 10)
    sensor.freeze()
    waited = loop.run_until(lambda: controller.status is not None)
    assert 0 <= waited - (4 + 0.01 * realtime) <= 0.02
    assert controller.error == "the sensor on memory://link has been quiet for 4 s"


def test_a_killed_node_loses_at_most_a_quarter_second_of_its_record():
    loop = Loop(solved())
    _, sensor, controller = loop.start_all(realtime=True)
    unrecorded = []
    for sample in range(100, 150):
        run_to(loop, sample)
        unrecorded.append(sample - 1 - last_recorded_sample("out", "sensor"))
    assert max(unrecorded) <= 25 + 2
    sensor.kill()
    controller.stop(signal.SIGTERM)
    assert controller.status == 130
    assert loop.report().total_bits > 0


def test_a_name_that_cannot_be_found_is_tried_again_and_is_no_bad_input(monkeypatch, caplog):
    def look_up(host, *_, **__):
        if loop.now < 10:
            raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
        return [(socket.AF_INET, 0, 0, "", ("127.0.0.1", 0))]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    loop = Loop(solved())
    patient = loop.start("controller")
    loop.plant_link = by_name = HostAddress("field.test", 5600)
    with pytest.raises(lqglink.RunError, match=r"find the host 'field.test', after trying for 2 s"):
        loop.start("controller", timeout=2)
    assert 2 <= loop.now <= 2.11
    assert patient.context.locate(by_name) == HostAddress("127.0.0.1", 5600)
    assert 10 <= loop.now <= 10.11
    assert "trying again for 30 s" in caplog.text
