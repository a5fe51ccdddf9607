"""How the commands show a design with event-triggered transmission."""

from pathlib import Path

import pytest

from commands import invoke, invoke_json
from support import charts_of, page_of


@pytest.mark.slow
def test_events_are_shown_as_packets_and_bytes_and_not_beside_a_bound(design_file):
    path = design_file(cost=45, interval="events", delay_ms=20, loss=0.05)
    for command in (f"design {path}", f"simulate {path} --steps 20000 --out out"):
        summary = invoke(command).stdout
        assert "bytes per second" in summary
        assert "bound" not in summary.lower()
    charts = charts_of(page_of("out"))
    assert "Bytes per second" in charts["Packets and bytes"]
    assert "Bitrate" not in charts


@pytest.mark.slow
def test_a_design_file_keeps_its_link_when_its_target_changes(design_file):
    path = design_file(cost=45, interval="events", delay_ms=20, loss=0.05)
    changed = invoke_json(f"design {path} --cost 40")
    kept = [changed[key] for key in ("interval", "delay_samples", "loss", "heartbeat")]
    assert (changed["target_cost"], kept) == (40, ["events", 2, 0.05, 40])


@pytest.mark.slow
def test_a_sweep_plots_bytes_against_cost():
    options = "--interval events --delay 20 --points 2 --steps 20000 --format svg --out out"
    tight, loose = invoke_json(f"sweep pendulum {options}")["points"]
    assert tight["least_cost"] < tight["target_cost"] < loose["target_cost"]
    assert tight["bytes_per_second"] > 3 * loose["bytes_per_second"] > 0
    figure = Path("out/sweep.svg").read_text()
    assert "bytes per second" in figure
    assert "bound" not in figure
