"""A peer that compiles for its first run is silent for longer than the default time-out."""

import pytest

import lqglink
from lqglink_common.protocol.messages import ROLES
from simulated_time import Loop, Rig


@pytest.fixture
def loop(design_file):
    return Loop(lqglink.load_design(design_file("spring")), link="udp")


@pytest.mark.parametrize("late", ROLES)
def test_the_others_wait_for_a_node_that_compiles(loop, late, caplog):
    options = {"plant": {"steps": 20}}
    for role in sorted(ROLES, key=late.__eq__):
        loop.run(65 * (role == late))
        loop.start(role, **options.get(role, {}))
    assert loop.finish() == dict.fromkeys(ROLES, 0)
    assert caplog.text.count("may be compiling") == 2


@pytest.mark.parametrize("roles", [("sensor", "controller"), ("controller", "sensor")])
def test_a_node_with_a_device_waits_too(loop, roles):
    rig, options = Rig(loop), {"sensor": {"steps": 50}}
    for role, seconds in zip(roles, (45, 0), strict=True):
        loop.start(role, rig, **options.get(role, {}))
        loop.run(seconds)
    assert loop.finish() == dict.fromkeys(roles, 0)


@pytest.mark.parametrize(("timeout", "seconds"), [(None, 300), (30, 30)])
def test_a_peer_that_never_comes_is_given_up_and_a_users_timeout_holds(loop, timeout, seconds):
    plant = loop.start("plant", timeout=timeout)
    assert loop.finish() == {"plant": 1}
    assert plant.ended_at == pytest.approx(seconds, abs=0.1)
    assert "no controller joined" in plant.error


def test_a_peer_with_other_keys_is_not_taken_for_one_that_compiles(design_file):
    loop = Loop(lqglink.load_design(design_file("spring")), link="udp", keys=True)
    ends = loop.start("controller"), loop.start("sensor", keys=None)
    loop.finish()
    assert all(end.ended_at < 45 for end in ends)
    assert "check --keys" in ends[1].error
