"""From a source and options to a design: as it is stored, or solved."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from lqglink.cli.options import CoderOptions, ModelOptions, TargetOptions, parse_interval
from lqglink.cli.terminal import working
from lqglink.problems.problem import model_of
from lqglink.problems.sources import naming
from lqglink.synthesis.solve import design_for
from lqglink.synthesis.spec import DesignSpec
from lqglink_common.coders.base import CoderSettings
from lqglink_common.design import EVENTS, Design
from lqglink_common.design_file import is_design_file, load_design

log = logging.getLogger("lqglink")


def obtain_design(
    source: str, model: ModelOptions, target: TargetOptions, coder: CoderOptions
) -> Design:
    """A design file as it is. Anything else, or one that options change, is solved."""
    stored = load_design(source) if is_design_file(Path(source)) else None
    settings = coder.over(stored.coder if stored else CoderSettings())
    is_as_stored = model == ModelOptions() and target == TargetOptions()
    # Other tables make other codewords, which may no longer fit a line's frames.
    if stored and is_as_stored and not (stored.baud and coder.table_bytes):
        return replace(stored, coder=settings)
    spec = _spec(target, settings, stored)
    problem = model.problem(source)
    with working("Solving"), naming(source):
        return design_for(model_of(problem), spec)


def _spec(target: TargetOptions, coder: CoderSettings, stored: Design | None) -> DesignSpec:
    """What the options leave open is as in the stored design, if there is one."""
    given = {
        "cost": target.cost,
        "excess": target.excess,
        "bitrate": target.bitrate,
        "baud": target.baud,
        "interval": None if target.interval is None else parse_interval(target.interval),
        "solver": target.solver,
        "delay_ms": target.delay,
        "loss": target.loss,
        "heartbeat": target.heartbeat,
    }
    fields: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if stored:
        if not fields.keys() & {"cost", "excess", "bitrate", "baud"}:
            fields |= {"baud": stored.baud} if stored.baud else {"cost": stored.target_cost}
        if stored.baud and "baud" not in fields:
            log.warning("With this target, the design is no longer one for %d baud.", stored.baud)
        finds_its_own = "baud" in fields  # interval, and the line's share of the delay
        delay = stored.delay_beyond_the_line if finds_its_own else stored.delay_seconds
        fields.setdefault("interval", 1 if finds_its_own else stored.interval)
        fields.setdefault("delay_ms", 1000 * delay)
        fields.setdefault("loss", stored.loss)
        if stored.heartbeat and fields["interval"] == EVENTS:
            fields.setdefault("heartbeat", stored.heartbeat)
    return DesignSpec(coder=coder, **fields)
