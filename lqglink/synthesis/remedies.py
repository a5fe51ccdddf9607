"""What a warning or a refusal needs to name other options, which it has tried first."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from lqglink.synthesis.spec import TARGETS, DesignSpec
from lqglink_common.errors import option_name

log = logging.getLogger("lqglink")


def with_cost(
    spec: DesignSpec, cost: float, least: float, min_cost: float
) -> tuple[DesignSpec, float]:
    """With a round target near this cost, of the kind that the user gave; and that cost."""
    if spec.cost is not None:
        cost = rounded_up(cost, cost - least)
        return replace(spec, cost=cost), cost
    percent = rounded_up(100 * (cost / min_cost - 1), 100 * (cost - least) / min_cost)
    return replace(spec, excess=percent), min_cost * (1 + percent / 100)


def rounded_up(value: float, scale: float) -> float:
    """To the second digit of `scale`."""
    digits = 1 - math.floor(math.log10(scale)) if scale > 0 else 0
    return round(math.ceil(value * 10**digits * (1 - 1e-12)) / 10**digits, digits)


def changed_options(spec: DesignSpec, other: DesignSpec) -> str:
    given, dropped = [], []
    for name in ("interval", *TARGETS, "heartbeat"):
        if (value := vars(other)[name]) == vars(spec)[name]:
            continue
        if value is None:
            dropped.append(f"without {option_name(name)}")
        else:
            given.append(f"{option_name(name)} {value if value == 'auto' else f'{value:.15g}'}")
    return " ".join(given + dropped if given else ["the same", *dropped])


@contextmanager
def unlogged() -> Iterator[None]:
    """What the solver has to say of a design that is only tried would confuse."""
    thread = threading.get_ident()

    def is_of_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    log.addFilter(is_of_another_thread)
    try:
        yield
    finally:
        log.removeFilter(is_of_another_thread)
