"""The ways to fail, and the checks and wording that error messages share."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from numbers import Integral


class Interrupted(KeyboardInterrupt):
    """What a signal handler raises.

    If a plain KeyboardInterrupt passes through `exec`, as it can while a library loads, Python
    kills itself with SIGINT on its way out, even though the exception was caught.
    """


class InputError(ValueError):
    """A file, option or argument is wrong. The message says what to change."""


class ProtocolError(ValueError):
    """Bytes from the other end are not a valid message or codeword."""


class RunError(RuntimeError):
    """A run started and could not finish."""


class Tripped(RunError):
    """The safety layer has ended the run."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"the watchdog tripped: {cause}")


class NotYet(RunError):
    """Something is missing that may still come, such as an address while the machine starts."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """An error for a misspelt name, which suggests the nearest known one."""
    spellings = {choice.lower(): choice for choice in known}
    nearest = get_close_matches(str(name).lower(), spellings, n=1, cutoff=0.5)
    hint = f" did you mean {spellings[nearest[0]]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r};{hint} Choose from {', '.join(spellings.values())}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def option_name(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def one_or_each(name: str, given: Sequence[float], size: int) -> list[float]:
    """One number stands for the same value in every place."""
    if len(given) not in (1, size):
        counts = f"1 or {size} numbers" if size > 1 else "one number"
        raise InputError(f"{name} takes {counts}, not {len(given)}")
    return [float(value) for value in given] * (size // len(given))


def whole_number(name: str, value: object, least: int, most: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)


def printable(text: str) -> str:
    """On one line, and without anything that a terminal would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
