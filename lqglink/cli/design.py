"""The commands `examples` and `design`, and how any command gets its design."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from lqglink.cli import terminal
from lqglink.cli.options import DesignOptions, Json, ModelOptions, Source, output_file
from lqglink.cli.terminal import working
from lqglink.problems.examples import DESCRIPTIONS, example_file
from lqglink.problems.problem import model_of
from lqglink.problems.sources import naming
from lqglink.results.predicted_airtime import airtime_share
from lqglink.results.result import design_figures
from lqglink.results.summary import design_lines, table_words
from lqglink.synthesis.candidates import predicted_bits, table_figures
from lqglink.synthesis.solve import design_for, interval_advice
from lqglink.synthesis.spec import CODER_OPTIONS, DesignSpec, coder_over, revised_spec
from lqglink_common.design import Design
from lqglink_common.design_file import is_design_file, load_design, save_design
from lqglink_common.errors import InputError
from lqglink_common.files import check_replaceable, replacing


def examples(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The example to write out.")
    ] = None,
    output: Annotated[Path | None, output_file("Write it to this new file.")] = None,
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
    options: DesignOptions,
    model: ModelOptions,
    output: Annotated[Path | None, output_file("Write the design file for the nodes.")] = None,
    as_json: Json = False,
) -> None:
    """Solve for the fewest bits at a cost, or the least cost at a bitrate."""
    if output:
        check_replaceable(output, is_design_file, "a design file")
    solved = obtain_design(source, model, options)
    bits, dt, radio = predicted_bits(solved), solved.model.dt, solved.duty_cycle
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
            "predicted_airtime": radio and airtime_share(solved, bits),
            "air_rate": radio and radio.air_rate,
            "preamble_ms": radio and 1000 * radio.preamble_seconds,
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


def obtain_design(source: str, model: ModelOptions, options: DesignOptions) -> Design:
    """A design file as it is. Anything else, or one that options change, is solved."""
    given = options.given
    stored = load_design(source) if is_design_file(Path(source)) else None
    only_the_coder = model == ModelOptions() and given.keys() <= set(CODER_OPTIONS)
    # Other tables make other codewords, which may no longer fit a line's frames.
    if stored and only_the_coder and not (stored.baud and given.get("table_bytes")):
        return replace(stored, coder=coder_over(stored.coder, given))
    spec = revised_spec(stored, given) if stored else DesignSpec(**given)
    problem = model.problem(source)
    with working("Solving"), naming(source):
        return design_for(model_of(problem), spec)
