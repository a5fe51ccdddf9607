"""Each field of `DesignSpec` is an option of every command that solves, `solve` and `sweep`."""

import inspect
import re
from dataclasses import fields

import pytest

import lqglink
from commands import invoke
from lqglink.cli import design as design_command
from lqglink.studies import sweeps
from lqglink.synthesis import solve as solve_module
from lqglink.synthesis.spec import OPTIONS, DesignSpec, revised_spec
from lqglink_common.coders.base import CoderSettings
from lqglink_common.errors import option_name
from support import SAMPLES, refusal

NAMES = [field.name for field in fields(DesignSpec)]
COMMANDS = ["design", "simulate", "run", "sweep"]

# Between them, these give every option a value other than its default.
CASES = {
    "--cost 30 --delay 10 --loss 0.05": {"cost": 30, "delay_ms": 10, "loss": 0.05},
    "--bitrate 250 --interval events --heartbeat 9": {
        "bitrate": 250,
        "interval": "events",
        "heartbeat": 9,
    },
    "--baud 9600 --table-bytes 500 --solver scs": {
        "baud": 9600,
        "table_bytes": 500,
        "solver": "scs",
    },
    "--cost 25 --coder adaptive --cutoffs 9 --precision 32 --plain": {
        "cost": 25,
        "coder": "adaptive",
        "cutoffs": [9],
        "precision": 32,
        "sorted": False,
    },
    "--cost 30 --duty-cycle 0.1 --air-rate 9600 --preamble 20": {
        "cost": 30,
        "duty_cycle": 0.1,
        "air_rate": 9600,
        "preamble_ms": 20,
    },
    "--cost 30 --loss 0.1 --burst 40": {"cost": 30, "loss": 0.1, "burst_ms": 40},
    "--excess 7": {"excess": 7},
}


class Reached(BaseException):
    """Carries a spec out of the solver's place, past every handler of errors."""


@pytest.fixture
def spec_from(monkeypatch):
    """The spec with which a call comes to the solver."""

    def stop(_model, spec):
        raise Reached(spec)

    monkeypatch.setattr(design_command, "design_for", stop)
    monkeypatch.setattr(solve_module, "design_for", stop)
    monkeypatch.setattr(sweeps, "run_jobs", lambda jobs, *_: stop(None, jobs[0].spec))

    def spec_from(function, *arguments, **keywords):
        with pytest.raises(Reached) as caught:
            function(*arguments, **keywords)
        return caught.value.args[0]

    return spec_from


@pytest.mark.parametrize("function", [lqglink.solve, lqglink.sweep])
def test_every_option_is_a_keyword_and_no_other_is(pendulum, spec_from, function):
    parameters = inspect.signature(function).parameters
    for field in fields(DesignSpec):
        assert parameters[field.name].default == field.default
        assert spec_from(function, pendulum, **{field.name: field.default}).solver == "auto"
    with pytest.raises(TypeError, match=rf"{function.__name__}\(\) .* keyword argument 'bauds'"):
        function(pendulum, bauds=9600)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_is_a_flag(command):
    shown = re.findall(r"--[\w-]+", invoke(f"{command} --help").stdout)
    for name in NAMES:
        assert set((OPTIONS[name].flag or option_name(name)).split("/")) <= set(shown)


@pytest.mark.parametrize("flags", CASES)
def test_every_way_in_gives_the_same_spec(pendulum, spec_from, flags):
    expected = DesignSpec(**CASES[flags])
    for function in (lqglink.solve, lqglink.sweep):
        assert spec_from(function, pendulum, **CASES[flags]) == expected
    for command in COMMANDS:
        spec = spec_from(invoke, f"{command} pendulum {flags}")
        if command == "sweep" and expected.excess:  # It turns those into costs, to spread a range.
            assert spec == DesignSpec(cost=spec.cost)
            assert spec.cost == pytest.approx(1.07 * 22.816244)
        else:
            assert spec == expected


def test_the_released_positions_hold(pendulum, spec_from):
    assert spec_from(lqglink.solve, pendulum, 30) == DesignSpec(cost=30)
    assert spec_from(lqglink.sweep, pendulum, [30], coders="markov") == DesignSpec(
        30, coder="markov"
    )


def test_solve_keeps_the_coders_options_in_the_design_file(pendulum):
    design = lqglink.solve(pendulum, coder="adaptive", precision=32.0, sorted=False)
    lqglink.save_design(design, "design.json")
    assert lqglink.load_design("design.json").coder == CoderSettings("adaptive", None, 32, False)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"precision": 32}, "the gaussian coder has no precision option"),
        ({"coder": "markov", "table_bytes": 99}, "the markov coder has no table_bytes option"),
        ({"coder": "adaptive", "precision": 16}, "32 or 64"),
        ({"coder": "adaptive", "sorted": "no"}, "True or False"),
        ({"baud": 9600, "excess": 5}, "one target, not both excess and baud"),
        ({"baud": 9600, "coder": "adaptive"}, "needs the gaussian coder"),
        ({"baud": 9600, "interval": "events"}, "steady interval"),
        ({"baud": 0}, "baud must be a whole number"),
    ],
)
def test_solve_and_sweep_refuse_alike(pendulum, options, words):
    assert words in refusal(lqglink.solve, pendulum, **options)
    assert words in refusal(lqglink.sweep, pendulum, **options)


def test_a_stored_design_supplies_what_is_not_given(caplog):
    events, line = (
        lqglink.load_design(SAMPLES / f"design-v2-{n}.json") for n in ("events", "baud")
    )
    again = revised_spec(events, {})
    assert (again.cost, again.loss) == (events.target_cost, events.loss)
    assert (again.interval, again.heartbeat) == ("events", events.heartbeat)
    assert again.delay_samples(events.model.dt) == events.delay_samples
    periodic = revised_spec(events, {"interval": 2, "excess": 50})
    assert (periodic.cost, periodic.excess, periodic.heartbeat) == (None, 50, None)

    again = revised_spec(line, {"table_bytes": 99})
    assert (again.baud, again.cost, again.interval, again.table_bytes) == (line.baud, None, 1, 99)
    assert again.delay_ms == 1000 * line.delay_beyond_the_line
    assert "no longer" not in caplog.text
    other = revised_spec(line, {"excess": 50})
    assert (other.baud, other.interval) == (None, line.interval)
    assert other.delay_samples(line.model.dt) == line.delay_samples
    assert f"no longer one for {line.baud} baud" in caplog.text


def test_a_stored_coders_options_hold_only_for_that_coder():
    invoke("design spring --coder adaptive --precision 32 --solver riccati -o design.json")
    stored = lqglink.load_design("design.json")
    assert revised_spec(stored, {"excess": 9}).coder_settings == stored.coder
    assert revised_spec(stored, {"coder": "markov"}).coder_settings == CoderSettings("markov")
