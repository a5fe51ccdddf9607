"""What is recorded and reported of loops between real nodes."""

import json
import shutil

import pytest

import lqglink
import rigs
from commands import assert_fails_and_reports
from peers import answer, dealer
from support import SAMPLES, cli, cli_json, page_of


@pytest.mark.parametrize(
    ("example", "options", "words"),
    [
        ("pendulum", "--drop 0.9", "the loop diverged"),
        ("spring", "--drop 0.99 --steps 2000", "the loop was open for 9"),
        ("pendulum", "--input-min -1 --input-max 1", "the loop diverged"),
    ],
)
@pytest.mark.slow
def test_a_run_out_of_control_fails_and_reports_why(design_file, example, options, words):
    done = cli(f"run {design_file(example)} {options} --json --out out", status=1)
    assert_fails_and_reports(done, words)


def test_a_version_1_sensor_is_still_served(nodes):
    """Replays what a sensor sent, and expects the inputs that the controller then gave."""
    conversation = json.loads((SAMPLES / "protocol-v1.json").read_text())
    hello, sync, *packets = map(bytes.fromhex, conversation["to the controller"])
    nodes.design = SAMPLES / "design-v1.json"
    nodes.start("plant", f"--steps {len(packets)}")
    nodes.start("controller")
    with dealer(nodes.link_address) as link, dealer(nodes.plant_address) as plant:
        link.send(hello)
        assert answer(link) == {"type": "welcome", "protocol": 1}
        assert answer(link) == {"type": "resync", "sample": 0}
        link.send(sync)
        plant.send(bytes.fromhex(conversation["to the plant"]))
        assert answer(plant).keys() == {"type", "protocol", "run", "realtime", "sample"}
        for sample, packet in enumerate(packets):
            assert answer(plant)[0] == sample
            link.send(packet)
        assert answer(plant) == {"type": "bye", "error": None}
    for node in nodes.running.values():
        node.finish()
    assert lqglink.read_columns("out")["u0"].tolist() == conversation["inputs"]


def test_outputs_alone_never_show_a_loop_to_be_under_control(design_file):
    shutil.copy(rigs.__file__, ".")
    ran = cli_json(f"run {design_file('pendulum-outputs')} {rigs.OPTIONS} --steps 30")
    assert "whether the state was held is not known" in ran["verdict"]


def test_the_page_shows_what_the_plant_ran_with(design_file):
    cli(f"run {design_file('spring')} --input-max 7.25 --steps 30 --out out")
    page = page_of("out")
    for words in ("<td>linear</td>", "input max 7.25", "-26.668, -7.5463"):
        assert words in page
