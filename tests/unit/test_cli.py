"""The command line's names, output and refusals."""

import json
from pathlib import Path

import pytest

from commands import invoke, invoke_json

DESIGN_KEYS = {
    *("min_cost", "target_cost", "rank", "interval", "solver"),
    *("lower_bound_bits", "upper_bound_bits"),
}
SIMULATE_KEYS = DESIGN_KEYS | {
    *("steps", "coder", "total_bits", "bits_per_sample", "cost", "excess_cost"),
    *("packets", "lost_packets", "loop_seconds"),
}


def test_simulate_prints_the_released_keys():
    assert invoke_json("simulate pendulum --steps 1000").keys() >= SIMULATE_KEYS


@pytest.mark.parametrize("command", ["", "run"])
def test_help_shows_no_type_after_a_flag(command):
    text = invoke(f"{command} --help").stdout
    assert "--help" in text
    assert "bool" not in text.lower()


@pytest.mark.slow
def test_a_design_file_keeps_its_target_interval_and_coder():
    options = "--cost 30 --interval 4 --coder markov -o d.json"
    designed = json.loads(invoke(f"design pendulum {options} --json").stdout)
    simulated = json.loads(invoke("simulate d.json --steps 100 --json").stdout)
    assert all(designed[key] == simulated[key] for key in DESIGN_KEYS | {"coder"})
    changed = json.loads(invoke("design d.json --cost 45 --json").stdout)
    assert (changed["target_cost"], changed["interval"], changed["coder"]) == (45, 4, "markov")


def test_the_default_target_is_five_percent_above_the_minimum():
    design = json.loads(invoke("design pendulum --json").stdout)
    assert design["target_cost"] == pytest.approx(1.05 * design["min_cost"])


def test_interval_advice_comes_only_where_it_saves_much():
    assert "--interval auto" in invoke("design pendulum --cost 30").stdout
    assert "--interval auto" not in invoke("design pendulum --cost 23").stdout


def test_a_name_is_not_read_as_markup_or_terminal_codes():
    Path("p.json").write_text(json.dumps({"A": 2, "B": 1, "name": "[red]:cat:\x1b[2J"}))
    assert "Design for [red]:cat: [2J" in invoke("design p.json").stdout


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("design pendulum --cost 20", "22.81624"),
        ("design pendulum --interval often", "whole number or auto"),
        ("design pendulum --coder adaptive --cutoffs a,b", "--cutoffs takes numbers"),
        ("design pendulum --W '[1 2]'", "W must be 4×4"),
        ("design pendulum -o mine.toml", "not a design file"),
        ("design pendulum -o mine.toml/d.json", "cannot write"),
        ("design mine.toml --bitrate 50", "needs dt"),
        ("examples spring -o mine.toml", "exists already"),
        ("simulate pendulum --steps 0", "steps must be"),
        ("simulate pendulum --out mine.toml", "not a writable folder"),
        ("run pendulum --timeout 0", "timeout"),
        ("run pendulum --driver-option port", "KEY=VALUE"),
        ("sweep pendulum --format gif", "png, svg, pdf"),
        ("sweep pendulum --cost 30:20", "LOW:HIGH"),
        ("report .", "no run records"),
        ("report . -o mine.toml", "must end in .html"),
        ("export . -o data.xlsx", ".csv, .npz, .mat"),
        ("keygen --role senser", "did you mean 'sensor'"),
    ],
)
def test_bad_input_gets_one_line_and_loses_nothing(line, words):
    Path("mine.toml").write_text("A = 2\nB = 1\n")
    result = invoke(line, status=2)
    assert (result.stdout, result.stderr.count("Error: ")) == ("", 1)
    assert words in result.stderr.splitlines()[-1]
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [
        ("mine.toml", "A = 2\nB = 1\n")
    ]
