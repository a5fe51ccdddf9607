"""The commands `run` and `simulate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from lqglink.cli import terminal
from lqglink.cli.command import finish, stop_requests
from lqglink.cli.design import obtain_design
from lqglink.cli.node_options import (
    ChangingSetPoint,
    Keys,
    Out,
    PlantOptions,
    Timeout,
    first_schedule,
)
from lqglink.cli.options import (
    DesignOptions,
    Drop,
    Json,
    Latency,
    ModelOptions,
    NoiseScale,
    PlantLoad,
    Seed,
    SetPoint,
    Source,
    Steps,
    option,
    parse_mismatch,
    parse_set_point,
)
from lqglink.cli.terminal import status_line, working
from lqglink.launch.run import DEFAULT_RUN_STEPS
from lqglink.launch.set_point_lines import StandardInput
from lqglink.launch.supervisor import local_run, supervise
from lqglink.problems.schedules import FROM_INPUT
from lqglink.results.result import Result
from lqglink.simulation.simulate import DEFAULT_STEPS, simulate_watched
from lqglink.synthesis.solve import interval_advice
from lqglink_common.design import Design
from lqglink_common.node import NodeSettings
from lqglink_common.nonblocking_output import unblocked_output
from lqglink_common.transport.keys import Security
from lqglink_common.transport.registry import user_transports


def run(
    source: Source,
    options: DesignOptions,
    model: ModelOptions,
    plant: PlantOptions,
    set_point: ChangingSetPoint = None,
    steps: Steps = DEFAULT_RUN_STEPS,
    seed: Seed = 0,
    out: Out = None,
    drop: Drop = None,
    latency: Latency = None,
    link: Annotated[
        str | None,
        option(
            "Network",
            "What carries the packets. Default: serial for a design with --baud, else tcp.",
            metavar="|".join(user_transports()),
        ),
    ] = None,
    qemu: Annotated[
        bool, option("Device", "Run the sensor as firmware, on an emulated Cortex-M4.", "--qemu")
    ] = False,
    keys: Keys = None,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """Run the plant, sensor and controller as three processes here, and print what it cost.

    A first run needs only SOURCE, and at most the first group of options.
    """
    design = obtain_design(source, model, options)
    schedule, reads_input = first_schedule(design, set_point), set_point == FROM_INPUT
    settings = NodeSettings(design, seed, out, Security(keys), timeout, schedule)
    planned = local_run(settings, plant.settings(steps), link, drop, latency, qemu)
    planned = replace(planned, set_point_lines=StandardInput() if reads_input else None)
    with stop_requests() as interrupted:
        with unblocked_output(), status_line(reads_input) as show:
            result, error, stopped, folder = supervise(planned, show, interrupted)
        if result:
            folders = {"records": str(folder)} if folder else {}
            terminal.print_result(
                result if stopped else _advised(result, design), as_json, **folders
            )
        finish(error, stopped or interrupted(), result)


def simulate(
    source: Source,
    options: DesignOptions,
    model: ModelOptions,
    set_point: SetPoint = None,
    steps: Steps = DEFAULT_STEPS,
    seed: Seed = 0,
    out: Annotated[
        Path | None, option(None, "Write records, for report and export, here.", metavar="DIR")
    ] = None,
    drop: Drop = None,
    latency: Latency = None,
    noise_scale: NoiseScale = "1",
    plant_load: PlantLoad = None,
    as_json: Json = False,
) -> None:
    """Run the same loop in one process, as fast as it goes."""
    design = obtain_design(source, model, options)
    mismatch, schedule = parse_mismatch(noise_scale, plant_load), parse_set_point(design, set_point)
    with stop_requests() as interrupted, working("Simulating") as progress:

        def go_on(done: int) -> bool:
            progress(done, steps)
            return not interrupted()

        result = simulate_watched(
            design, steps, seed, drop, latency, mismatch, schedule, out, go_on
        )
    folders = {"records": str(out)} if out else {}
    terminal.print_result(result if interrupted() else _advised(result, design), as_json, **folders)
    finish(None, interrupted(), result)


def _advised(result: Result, design: Design) -> Result:
    if result.error or result.notices:  # Those come first.
        return result
    return replace(
        result, notices=result.notices + interval_advice(design, result.bits_per_sample or 0)
    )
