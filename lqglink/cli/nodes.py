"""The commands `plant`, `sensor`, `controller` and `keygen`."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from lqglink.cli import terminal
from lqglink.cli.command import finish, stop_requests
from lqglink.cli.node_options import (
    ChangingSetPoint,
    ControllerOptions,
    NetworkOptions,
    NodeSteps,
    Out,
    PlantOptions,
    SensorOptions,
    first_schedule,
    own_device,
)
from lqglink.cli.options import CoderOptions, Json, Seed, SetPoint, option, parse_set_point
from lqglink.cli.terminal import status_line
from lqglink.launch.set_point_lines import SetPointLines, StandardInput
from lqglink.problems.schedules import FROM_INPUT
from lqglink.results.recorded_run import result_of_outcomes
from lqglink.results.result import Result
from lqglink_common.compiled import load_compiler_for_a_node
from lqglink_common.design import Design
from lqglink_common.design_file import load_design
from lqglink_common.node import Node, NodeSettings, Outcome
from lqglink_common.nonblocking_output import unblocked_output
from lqglink_common.protocol.messages import ROLES
from lqglink_common.reference_tracking import Schedule
from lqglink_common.runner import ProcessRunner
from lqglink_common.transport.addresses import (
    LINK_PORT,
    PLANT_PORT,
    HostAddress,
    parse_address,
)
from lqglink_common.transport.keys import Security, generate_keys
from lqglink_common.transport.registry import parse_link_address, user_transports
from lqglink_controller.device_node import ControllerWithDevice
from lqglink_controller.node import BaseControllerNode, ControllerNode
from lqglink_plant.node import PlantNode
from lqglink_sensor.device_node import SensorWithDevice
from lqglink_sensor.node import BaseSensorNode, SensorNode

_LOCAL_PLANT, _LOCAL_LINK = f"127.0.0.1:{PLANT_PORT}", f"127.0.0.1:{LINK_PORT}"

DesignFile = Annotated[
    Path, typer.Argument(metavar="DESIGN", help="The file from `lqglink design -o`.")
]
KeyFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder for the keys.")]
Bind = Annotated[str, option("Network", "The address to listen on.", metavar="HOST:PORT")]
PlantAddress = Annotated[
    str | None,
    option("Network", f"The plant's address. Default {_LOCAL_PLANT}.", metavar="HOST:PORT"),
]
_TCP_FORM, *_FORMS, _LAST_FORM = (transport.form for transport in user_transports().values())
_LINK_FORMS = f"{_TCP_FORM} for TCP, {', '.join(_FORMS)}, or {_LAST_FORM}."


def plant(
    design: DesignFile,
    options: PlantOptions,
    network: NetworkOptions,
    bind: Bind = _LOCAL_PLANT,
    steps: NodeSteps = None,
    set_point: SetPoint = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """The plant node: an emulator or your hardware. It keeps the time for the other two."""
    settings = _settings(design, CoderOptions(), network, set_point, seed, out, parse_set_point)
    _serve(PlantNode(settings, parse_address(bind, PLANT_PORT), options.settings(steps)), as_json)


def sensor(
    design: DesignFile,
    coder: CoderOptions,
    network: NetworkOptions,
    device: SensorOptions,
    plant: PlantAddress = None,
    controller: Annotated[
        str, option("Network", f"The controller's address: {_LINK_FORMS}", metavar="ADDRESS")
    ] = _LOCAL_LINK,
    set_point: ChangingSetPoint = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """The sensor node: it turns measurements into codewords."""
    settings = _settings(design, coder, network, set_point, seed, out)
    link = parse_link_address(controller, settings.design.baud)
    if own := own_device(device, plant):
        _serve_end(SensorWithDevice(settings, link, own), set_point, as_json)
    else:
        _serve_end(SensorNode(settings, _plant_at(plant), link), set_point, as_json)


def controller(
    design: DesignFile,
    coder: CoderOptions,
    network: NetworkOptions,
    device: ControllerOptions,
    plant: PlantAddress = None,
    bind: Annotated[
        str, option("Network", f"Where to listen for the sensor: {_LINK_FORMS}", metavar="ADDRESS")
    ] = _LOCAL_LINK,
    drop: Annotated[
        float,
        option(
            "Faults", "Lose this share of the packets, in any bursts of the design.", metavar="P"
        ),
    ] = 0.0,
    latency: Annotated[
        float, option("Faults", "Delay the measured link by this long.", metavar="MS")
    ] = 0.0,
    set_point: ChangingSetPoint = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """The controller node: it turns codewords into inputs."""
    settings = _settings(design, coder, network, set_point, seed, out)
    link = parse_link_address(bind, settings.design.baud)
    if own := own_device(device, plant):
        _serve_end(ControllerWithDevice(settings, link, own, drop, latency), set_point, as_json)
    else:
        node = ControllerNode(settings, _plant_at(plant), link, drop, latency)
        _serve_end(node, set_point, as_json)


def keygen(
    folder: KeyFolder = Path("keys"),
    role: Annotated[
        list[str] | None,
        option(
            None, "plant, sensor or controller. Repeatable. Default: all three.", metavar="NAME"
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Make the keys for a link between machines."""
    paths = [str(path) for path in generate_keys(folder, role or ROLES)]
    if as_json:
        terminal.print_json({"files": paths})
    else:
        advice = {".public": "copy to the other machines", ".secret": "keep with that node alone"}
        terminal.print_lines("Keys", [(path, advice[Path(path).suffix]) for path in paths])


def _plant_at(text: str | None) -> HostAddress:
    return parse_address(text or _LOCAL_PLANT, PLANT_PORT)


def _settings(
    path: Path,
    coder: CoderOptions,
    network: NetworkOptions,
    set_point: str | None,
    seed: int,
    out: Path | None,
    parse: Callable[[Design, str | None], Schedule] = first_schedule,
) -> NodeSettings:
    design = load_design(path)
    design = replace(design, coder=coder.over(design.coder))
    security, schedule = Security(network.keys, network.insecure), parse(design, set_point)
    return NodeSettings(design, seed, out, security, network.timeout, schedule)


def _serve_end(
    node: BaseSensorNode | BaseControllerNode, set_point: str | None, as_json: bool
) -> None:
    if reads_input := set_point == FROM_INPUT:
        node.set_point.source = SetPointLines(node.settings.design, StandardInput())
    _serve(node, as_json, reads_input)


def _serve(node: Node, as_json: bool, reads_input: bool = False) -> None:
    load_compiler_for_a_node()
    display = ExitStack()

    def summarise(outcome: Outcome) -> Result | None:
        result = result_of_outcomes(node.settings.design, [outcome], [], outcome.error)
        if result:
            files = {"record": str(outcome.record)} if outcome.record else {}
            terminal.print_result(result, as_json, **files)
        return result

    def last_words(outcome: Outcome) -> None:
        display.close()
        terminal.say(f"Error: {outcome.error}", "red")
        summarise(outcome)
        sys.stdout.flush()

    with display:
        display.enter_context(unblocked_output())
        with ProcessRunner(node) as runner:
            place = f" on {node.address}" if node.address else ""
            terminal.say(f"The {node.role} is ready{place}.", "dim")
            runner.on_status = display.enter_context(status_line(reads_input))
            runner.on_abandoned = last_words
            outcome = runner.run()
    with stop_requests():  # A second Ctrl-C does not cost the summary.
        result = summarise(outcome)
    finish(outcome.error, outcome.interrupted, result)
