"""The commands `run` and `simulate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from lqglink.cli import terminal
from lqglink.cli.command import finish
from lqglink.cli.interrupts import stop_requests
from lqglink.cli.node_options import Keys, Out, PlantOptions, Timeout
from lqglink.cli.options import (
    CoderOptions,
    Drop,
    Json,
    Latency,
    ModelOptions,
    NoiseScale,
    Seed,
    Source,
    Steps,
    TargetOptions,
    obtain_design,
    option,
)
from lqglink.cli.progress import status_line, working
from lqglink.launch.local_run import local_run
from lqglink.launch.supervisor import supervise
from lqglink.results.recorded import result_of_outcomes
from lqglink.results.result import Result
from lqglink.simulation.simulate import DEFAULT_STEPS, simulate_watched
from lqglink.synthesis.solving import interval_advice
from lqglink_common.design import Design
from lqglink_common.errors import unknown_name
from lqglink_common.net.keys import ROLES, Security
from lqglink_common.node import DEFAULT_TIMEOUT, NodeSettings
from lqglink_common.outlet import unblocked_output
from lqglink_common.records.recorder import check_unused_folder
from lqglink_common.wire.overheads import LINK_KINDS


def run(
    source: Source,
    target: TargetOptions,
    coder: CoderOptions,
    model: ModelOptions,
    plant: PlantOptions,
    steps: Steps = 20_000,
    seed: Seed = 0,
    out: Out = None,
    drop: Drop = None,
    latency: Latency = None,
    link: Annotated[
        str | None,
        option(
            "Network",
            "What carries the packets. Default: serial for a design with --baud, else tcp.",
            metavar="tcp|udp|serial",
        ),
    ] = None,
    qemu: Annotated[
        bool, option("Device", "Run the sensor as firmware, on an emulated Cortex-M4.", "--qemu")
    ] = False,
    keys: Keys = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
    as_json: Json = False,
) -> None:
    """Run the plant, sensor and controller as three processes here, and print what it cost."""
    if out is not None:
        check_unused_folder(out)
    if link not in (None, *LINK_KINDS):
        raise unknown_name("link", link, LINK_KINDS)
    design = obtain_design(source, model, target, coder)
    settings = NodeSettings(design, seed, out, Security(keys), timeout)
    planned = local_run(settings, plant.settings(steps), link, drop, latency, qemu)
    with stop_requests() as interrupted:
        with unblocked_output(), status_line() as show:
            outcomes = supervise(planned, show, interrupted)
        # A failure spreads, so the cause is the plant's if it has one, or else the first.
        ended = [outcomes["plant"], *outcomes.values()]
        error = next((outcome.error for outcome in ended if outcome.error), None)
        stopped = any(outcome.interrupted for outcome in ended)
        if result := result_of_outcomes(design, ended, ROLES, error):
            records = [outcome.record for outcome in ended if outcome.record]
            folders = {"records": str(records[0].parent)} if records else {}
            terminal.print_result(
                result if stopped else _advised(result, design), as_json, **folders
            )
        finish(error, stopped or interrupted(), result)


def simulate(
    source: Source,
    target: TargetOptions,
    coder: CoderOptions,
    model: ModelOptions,
    steps: Steps = DEFAULT_STEPS,
    seed: Seed = 0,
    out: Annotated[
        Path | None, option(None, "Write records, for report and export, here.", metavar="DIR")
    ] = None,
    drop: Drop = None,
    latency: Latency = None,
    noise_scale: NoiseScale = 1.0,
    as_json: Json = False,
) -> None:
    """Run the same loop in one process, as fast as it goes."""
    design = obtain_design(source, model, target, coder)
    with stop_requests() as interrupted, working("Simulating") as progress:

        def go_on(done: int) -> bool:
            progress(done, steps)
            return not interrupted()

        result = simulate_watched(design, steps, seed, drop, latency, noise_scale, out, go_on)
    folders = {"records": str(out)} if out else {}
    terminal.print_result(result if interrupted() else _advised(result, design), as_json, **folders)
    finish(None, interrupted(), result)


def _advised(result: Result, design: Design) -> Result:
    if result.error:
        return result
    return replace(
        result, notices=result.notices + interval_advice(design, result.bits_per_sample or 0)
    )
