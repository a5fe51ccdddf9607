"""The `lqglink` command."""

import atexit
import gc
import io
import logging
import signal
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer

from lqglink.cli import designing, nodes, reporting, running, studying
from lqglink.cli.command import command
from lqglink.cli.terminal import LogHandler

_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "On one machine": [designing.examples, designing.design, running.simulate, running.run],
    "Across machines": [nodes.keygen, nodes.plant, nodes.sensor, nodes.controller],
    "Results": [reporting.report, reporting.export, studying.sweep, studying.figures],
}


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
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,  # They would print local variables, keys among them.
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_overview)
    for panel, functions in _COMMANDS.items():
        for function in functions:
            app.command(rich_help_panel=panel)(command(function))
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
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    build_app()(prog_name="lqglink")
