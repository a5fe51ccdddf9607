"""`lqglink.run`, as a script or a fixture calls it."""

import os
import signal
import threading
from pathlib import Path

import psutil
import pytest

import lqglink
from rigs import SAFE, Rig, calls
from support import SAME, refusal, wait_until


@pytest.fixture(autouse=True)
def _leaves_no_process():
    before = set(psutil.Process().children(recursive=True))
    yield
    assert set(psutil.Process().children(recursive=True)) <= before


def test_it_gives_what_simulate_does_and_keeps_no_file(design):
    ran, simulated = lqglink.run(design, 1000, 3, link="serial"), lqglink.simulate(design, 1000, 3)
    assert [getattr(ran, key) for key in SAME] == [getattr(simulated, key) for key in SAME]
    assert (ran.link, list(Path().iterdir())) == ("serial", [])


def test_a_driver_is_found_where_the_caller_found_it_and_its_failure_is_raised(design):
    options = {"states": 4, "read": "unplug"}
    with pytest.raises(lqglink.RunError, match="the driver failed in read: OSError: unplugged"):
        lqglink.run(design, driver=Rig, driver_options=options, safe_input=SAFE, out="out")
    assert [u for _, u in calls()[-2:]] == [SAFE, "stop"]
    assert len(lqglink.read_columns("out")["u0"]) == 20


def test_ctrl_c_makes_the_device_safe(design_file, request):
    # A shell starts its background jobs with this signal ignored.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))

    def interrupt():
        wait_until(lambda: len(calls()) > 10, "some inputs")
        os.kill(os.getpid(), signal.SIGINT)

    design = lqglink.load_design(design_file("spring"))
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        lqglink.run(design, realtime=True, driver="rigs:Rig", safe_input=[SAFE], watchdog=5)
    assert [u for _, u in calls()[-2:]] == [SAFE, "stop"]


def test_wrong_arguments_are_refused(design):
    class Local(lqglink.Driver):
        pass

    assert "takes a Design" in refusal(lqglink.run, "pendulum")
    assert "top level of a module" in refusal(lqglink.run, design, driver=Local)
    assert "a name or a class" in refusal(lqglink.run, design, driver=Local())
    assert "unknown link" in refusal(lqglink.run, design, link="radio")
    assert "must be a number" in refusal(lqglink.run, design, watchdog="long")
    assert "is a dict" in refusal(lqglink.run, design, driver_options=["a=b"])
    assert "steps must be" in refusal(lqglink.run, design, None)
    assert "takes 1 or 4 numbers" in refusal(lqglink.run, design, state_limit=[1, 2])
