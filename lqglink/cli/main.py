"""The `lqglink` command."""

import atexit
import gc
import io
import logging
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from lqglink.cli import design, firmware, nodes, records, run, studies
from lqglink.cli.command import command, quiet_interrupts
from lqglink.cli.terminal import LogHandler

_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Start here": [run.run, design.examples, records.report],
    "Design": [design.design, run.simulate, records.fit],
    "Across machines": [
        nodes.keygen,
        nodes.plant,
        nodes.sensor,
        nodes.controller,
        firmware.firmware,
    ],
    "Studies": [records.export, studies.sweep, studies.figures],
}


def _with_bare_flags(parameters: list[Any]) -> list[Any]:
    """Recent typer shows a type after each flag, as if it took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"lqglink {version('lqglink')}")
        raise typer.Exit


def _overview(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Close a feedback loop over a thin link, and see what it costs in bits.

    Start with: lqglink run pendulum
    """


def build_app() -> typer.Typer:
    app = typer.Typer(
        cls=_Group,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,  # They would print local variables, keys among them.
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_overview)
    for panel, functions in _COMMANDS.items():
        for function in functions:
            app.command(cls=_Command, rich_help_panel=panel)(command(function))
    return app


def main() -> None:
    # The libraries' objects live to the end, and searching them for garbage slows start and exit.
    gc.freeze()
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Not every terminal has γ.
    log = logging.getLogger("lqglink")
    log.addHandler(LogHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    with quiet_interrupts():
        build_app()(prog_name="lqglink")
