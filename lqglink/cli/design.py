"""The commands `examples` and `design`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from lqglink.cli import terminal
from lqglink.cli.design_options import obtain_design
from lqglink.cli.options import (
    CoderOptions,
    Json,
    ModelOptions,
    Source,
    TargetOptions,
    option,
)
from lqglink.problems.examples import DESCRIPTIONS, example_file
from lqglink.results.result import design_figures
from lqglink.results.summary import design_lines, table_words
from lqglink.synthesis.candidates import predicted_bits, table_figures
from lqglink.synthesis.solve import interval_advice
from lqglink_common.design_file import is_design_file, save_design
from lqglink_common.errors import InputError
from lqglink_common.files import check_replaceable, replacing


def examples(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The example to write out.")
    ] = None,
    output: Annotated[
        Path | None, option(None, "Write it to this new file.", "--output", "-o", metavar="FILE")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the built-in examples, or write one as a commented problem file to start from."""
    if output is not None:
        text = example_file(name or "spring")
        if output.exists():
            raise InputError(f"{output} exists already; choose another name")
        with replacing(output) as draft:
            draft.write_text(text, encoding="utf-8")
        terminal.say(f"Wrote {output}. Edit it, then try: lqglink simulate {output}")
        if as_json:
            terminal.print_json({"file": str(output)})
    elif as_json:
        terminal.print_json({"text": example_file(name)} if name else {"examples": DESCRIPTIONS})
    elif name is not None:
        sys.stdout.write(example_file(name))
    else:
        terminal.print_lines("Built-in examples", DESCRIPTIONS.items())
        terminal.out.print("Start your own from one: lqglink examples spring -o plant.toml")


def design(
    source: Source,
    target: TargetOptions,
    coder: CoderOptions,
    model: ModelOptions,
    output: Annotated[
        Path | None,
        option(None, "Write the design file for the nodes.", "--output", "-o", metavar="FILE"),
    ] = None,
    as_json: Json = False,
) -> None:
    """Solve for the fewest bits at a cost, or the least cost at a bitrate."""
    if output:
        check_replaceable(output, is_design_file, "a design file")
    solved = obtain_design(source, model, target, coder)
    bits, dt = predicted_bits(solved), solved.model.dt
    tables = table_figures(solved) if solved.coder.name == "gaussian" else (None, None)
    if output:
        save_design(solved, output)
    if as_json:
        details = {
            "states": solved.model.states,
            "inputs": solved.model.inputs,
            "predicted_cost": solved.predicted_cost,
            "predicted_bits_per_sample": bits,
            "predicted_bits_per_second": bits / dt if dt else None,
            "predicted_packets_per_second": solved.packets_per_sample / dt if dt else None,
            "sigmas": solved.sigmas.tolist(),
            "table_bytes": tables[0],
            "table_cost_bits": tables[1],
            "K": solved.K.tolist(),
            "file": output and str(output),
        }
        terminal.print_json(design_figures(solved) | details)
        return
    lines = design_lines(solved, bits)
    if solved.coder.table_bytes:
        lines.append(("Tables", table_words(*table_figures(solved))))
    if output:
        lines.append(("Design file", str(output)))
    terminal.print_lines(f"Design for {solved.model.name}", lines)
    terminal.print_notices(interval_advice(solved, bits))
