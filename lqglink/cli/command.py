"""What every command has in common: groups of options, signals, and its exit status."""

import functools
import inspect
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass
from typing import Any

import typer

from lqglink.cli.terminal import say
from lqglink.results.result import Result
from lqglink_common.errors import InputError, Interrupted, RunError

FAILED, BAD_INPUT = 1, 2

INTERRUPTED = 130


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Spread each group of options into its members, and turn errors into messages.

    A group is a parameter whose type is a dataclass, or a class that states its `__signature__`.
    """
    groups: dict[str, tuple[Any, list[str]]] = {}
    parameters = []
    for name, parameter in inspect.signature(function).parameters.items():
        members = [parameter]
        group: Any = parameter.annotation
        if hasattr(group, "__signature__") or (is_dataclass(group) and callable(group)):
            members = list(inspect.signature(group).parameters.values())
            groups[name] = group, [member.name for member in members]
        parameters += [member.replace(kind=member.KEYWORD_ONLY) for member in members]

    @functools.wraps(function)
    def run(**values: Any) -> None:
        try:
            grouped = {
                name: group(**{member: values.pop(member) for member in members})
                for name, (group, members) in groups.items()
            }
            function(**values, **grouped)
        except (InputError, RunError) as error:
            say(f"Error: {error}", "red")
            raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None
        except OSError as error:
            if error.filename is None:
                raise
            say(f"Error: cannot use {error.filename!s:.200}: {error.strerror}", "red")
            raise typer.Exit(BAD_INPUT) from None
        except KeyboardInterrupt:
            raise typer.Exit(INTERRUPTED) from None

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def finish(error: str | None, interrupted: bool, result: Result | None) -> None:
    """End with the right status, after the summary and its verdict have been printed."""
    if interrupted and not error:
        say("Interrupted.")
        raise KeyboardInterrupt
    if failure := error or (result and result.error):
        raise RunError(failure)


@contextmanager
def quiet_interrupts() -> Iterator[None]:
    """Within the block they raise KeyboardInterrupt, and whatever that becomes ends in status 130.

    An extension module that is loading turns it into an ImportError, and a callback from the
    compiler cannot pass it on at all.
    """
    struck = []

    def strike(number: int, _frame: object) -> None:
        struck.append(number)
        raise Interrupted

    def on_unraisable(unraisable: Any) -> None:
        if struck:
            os._exit(INTERRUPTED)
        sys.__unraisablehook__(unraisable)

    sys.unraisablehook = on_unraisable
    try:
        with _handling(strike):
            yield
    except (Exception, KeyboardInterrupt):
        if not struck:
            raise
        sys.exit(INTERRUPTED)


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Within the block they only make the given function return True."""
    requests = []
    with _handling(lambda number, _: requests.append(number)):
        yield lambda: bool(requests)


@contextmanager
def _handling(handler: Callable[[int, object], None]) -> Iterator[None]:
    previous = {
        number: signal.signal(number, handler) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)
