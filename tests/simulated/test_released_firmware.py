"""Boards in the field keep their firmware, so a release's must work with today's nodes and C."""

import re
import sys

import numpy as np
import pytest

import lqglink
from boards import Firmware, tool
from link_pairs import DESIGNS, KINDS, RUNNING
from lqglink_common.protocol.frames import Kind
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.keys import generate_keys
from releases import SECOND, command_prefix

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The pendulum's firmware as the release's own command writes it, its keys and its secret."""
    folder, design = tmp_path_factory.mktemp("release"), DESIGNS["pendulum"]()
    lqglink.save_design(design, folder / "design.json")
    generate_keys(folder / "keys", ROLES)
    command = "-P -m lqglink firmware design.json -o board --float --keys keys"
    tool(*command_prefix(SECOND), sys.executable, *command.split(), cwd=folder)
    assert not (folder / "board/src/lqglink_rules.h").exists()  # so it is not today's
    header = (folder / "board/src/lqglink_secret.h").read_text()
    secret = bytes.fromhex("".join(re.findall(r"0x(\w\w)", header)))
    return Firmware(design, folder / "board", True, is_written=True), folder / "keys", secret


@pytest.fixture(params=[True, False], ids=["keys", "no keys"])
def pair(request, pairs, released, old, kind):
    """The role `old` has the release's firmware, and the other is today's of this `kind`."""
    (firmware, keys, secret), is_keyed = released, request.param
    options = {role: {"keys": keys} if is_keyed else {} for role in ("sensor", "controller")}
    options[old] = {"firmware": firmware, "secret": secret if is_keyed else None}
    options["sensor"]["ppm"] = 3000
    kinds = ["board" if role == old else kind for role in options]
    return pairs(kinds, "pendulum", keys=False, **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("old", ["sensor", "controller"])
def test_released_firmware_holds_the_pendulum_through_a_stall_and_ends_the_run(pair, old):
    assert pair.run(10) == RUNNING
    assert 0.6 < np.mean(pair.rig.costs) / pair.design.target_cost < 1.4
    assert np.trim_zeros(pair.inputs(), "f").all()
    assert abs(pair.lag) < 0.001
    syncs = len(pair.sent("sensor", Kind.SYNC))
    pair.sensor.freeze(0.36)
    assert pair.run(1) == RUNNING
    assert len(pair.sent("sensor", Kind.SYNC)) == syncs + 1
    getattr(pair, old).stop()
    assert pair.run(0.05) == ("ended", "ended")
    assert pair.inputs()[-1] == 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("old", "new"), [("sensor", "controller"), ("controller", "sensor")])
@pytest.mark.parametrize("status", ["ended", "failed"])
def test_released_firmware_takes_todays_bye(pair, new, status):
    assert pair.run(0.5) == RUNNING
    getattr(pair, new).stop(failed=status == "failed")
    assert pair.run(0.05) == (status, status)


@pytest.mark.parametrize("kind", KINDS)
def test_a_clean_line_carries_hardly_more_bytes_than_with_released_firmware(pairs, released, kind):
    old = {"firmware": released[0]}
    totals = []
    for kinds, options in ((("board", "board"), old), ((kind, kind), {})):
        pair = pairs(kinds, "pendulum", options | {"ppm": 100}, options)
        assert pair.run(20) == RUNNING
        totals.append(sum(len(each.content) for each in pair.line.history if each.start > 1))
    assert totals[1] < 1.01 * totals[0]
