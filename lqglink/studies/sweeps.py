"""Bitrate against cost: one design and one simulation for each point."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqglink.problems.problem import Problem, model_of
from lqglink.simulation.simulate import DEFAULT_STEPS, simulate
from lqglink.synthesis.candidates import candidates_for
from lqglink.synthesis.solve import design_for
from lqglink.synthesis.spec import (
    CODER_OPTIONS,
    TARGETS,
    DesignSpec,
    one_target,
    takes_design_options,
)
from lqglink_common.coders.registry import coder_class
from lqglink_common.design import Model
from lqglink_common.dither import checked_seed
from lqglink_common.errors import InputError, whole_number
from lqglink_common.packets import MAX_SAMPLE
from lqglink_common.protocol.impairment import check_impairment

log = logging.getLogger("lqglink")

DEFAULT_EXCESS_PERCENTS = (0.1, 100.0)
DEFAULT_POINTS = 12
MAX_POINTS = 10_000

Point = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """What a worker needs for one point."""

    model: Model
    spec: DesignSpec
    steps: int = DEFAULT_STEPS
    seed: int = 0
    drop: float | None = None
    latency_ms: float | None = None


@takes_design_options
def sweep(
    problem: Problem,
    costs: Sequence[float] | None = None,
    *,
    coders: Sequence[str] | None = None,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    drop: float | None = None,
    latency_ms: float | None = None,
    executor: Executor | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> list[Point]:
    """Design for and simulate each of `costs` with each of `coders`, by default gaussian.

    The costs default to 12 from 0.1% to 100% above the least that the link allows. In their place,
    any one target of `solve` takes a number or a list, as in `baud=[1200, 9600]`. The other
    keywords are those of `solve` and `simulate`. A coder's option goes to the coders that have it.

    Each point is a dict with the keys of `simulate --json`; one that failed has only `name`,
    `coder`, `target_cost` and `error`. A target other than the cost is added under its own name.
    The points run on `executor`, or else on every core. `progress` gets the number done and the
    number in all.
    """
    if not isinstance(problem, Problem):
        raise InputError("sweep takes a Problem; make one with load_problem or Problem")
    for singular, plural in (("cost", costs), ("coder", coders)):
        if plural is not None and options.get(singular) is not None:
            raise InputError(f"give {singular} or {singular}s, not both")
    if costs is not None:
        options["cost"] = [float(cost) for cost in _as_list(costs)]
    if coders is not None:
        options["coder"] = coders
    model = model_of(problem)
    specs = _specs(model, options)
    check_impairment(drop or 0.0, latency_ms or 0.0)
    steps, seed = whole_number("steps", steps, 1, MAX_SAMPLE), checked_seed(seed)
    jobs = [Job(model, spec, steps, seed, drop, latency_ms) for spec in specs]
    return run_jobs(jobs, executor, progress)


def shared_spec(options: Mapping[str, Any]) -> DesignSpec:
    """What every point of a sweep has in common: all but the target and the coder."""
    varied = (*TARGETS, *CODER_OPTIONS)
    return DesignSpec(**{name: value for name, value in options.items() if name not in varied})


def _specs(model: Model, options: Mapping[str, Any]) -> list[DesignSpec]:
    """One for each coder and each value of the target."""
    shared, target = shared_spec(options), one_target(options)
    values = _as_list(options[target] if target else default_costs(model, shared, DEFAULT_POINTS))
    coders = [shared.coder] if options.get("coder") is None else _as_list(options["coder"])
    if not 0 < len(values) * len(coders) <= MAX_POINTS:
        raise InputError(f"a sweep takes from 1 to {MAX_POINTS:,} points")
    if None in values:  # A spec would take it for the default target.
        raise InputError(f"{target} must be a finite number, not None")
    return [
        replace(shared, **{target or "cost": value}, **_options_for(coder, coders, options))
        for coder in coders
        for value in values
    ]


def _options_for(coder: str, coders: list[str], options: Mapping[str, Any]) -> dict[str, Any]:
    """An option goes to the coders that have it. If none has, all get it, so that it is refused."""
    others = {name for each in coders for name in coder_class(each).options}
    others -= set(coder_class(coder).options)
    chosen = {name: options.get(name) for name in CODER_OPTIONS if name not in others}
    return chosen | {"coder": coder}


def _as_list(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def least_cost(model: Model, spec: DesignSpec) -> float:
    """What the delay and the loss allow. It may be infinite."""
    return candidates_for(model, spec).least_cost(1)


def default_costs(model: Model, spec: DesignSpec, count: int) -> list[float]:
    least = min(least_cost(model, spec), 1e300)
    return [least * (1 + p / 100) for p in np.geomspace(*DEFAULT_EXCESS_PERCENTS, count)]


def run_jobs(
    jobs: Sequence[Job], executor: Executor | None, progress: Callable[[int, int], None] | None
) -> list[Point]:
    with ExitStack() as stack:
        if executor is None:
            import loky

            # Unlike the standard pool, loky's needs no `__main__` guard in the user's script.
            one_thread = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
            workers = min(len(jobs), loky.cpu_count())
            pool = loky.ProcessPoolExecutor(workers, env=one_thread, initializer=_start_worker)
            stack.callback(pool.shutdown, kill_workers=True)
            executor = pool
        futures = [executor.submit(_measure, job) for job in jobs]
        for done, _ in enumerate(as_completed(futures), start=1):
            if progress:
                progress(done, len(futures))
    return [_point(job, future) for job, future in zip(jobs, futures, strict=True)]


def _point(job: Job, future: Future[Point]) -> Point:
    spec, target = job.spec, one_target(vars(job.spec)) or "cost"
    value = getattr(spec, target)
    try:
        point = future.result()
    except Exception as error:  # Whatever went wrong with one point, the others stand.
        cause = str(error) or type(error).__name__
        log.warning("The point at %s %.6g (%s) failed: %s", target, value, spec.coder, cause)
        point = {"name": job.model.name, "coder": spec.coder, "target_cost": spec.cost}
        point["error"] = cause
    return point if target == "cost" else point | {target: value}


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = os.getppid()

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _measure(job: Job) -> Point:
    design = design_for(job.model, job.spec, gives_advice=False)  # Each point has its margins.
    steps, seed = job.steps, job.seed
    return simulate(design, steps, seed, drop=job.drop, latency_ms=job.latency_ms).as_dict()
