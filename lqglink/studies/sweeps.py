"""Bitrate against cost: one design and one simulation for each point."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqglink.problems.problem import Problem, model_of
from lqglink.simulation.simulate import DEFAULT_STEPS, simulate
from lqglink.synthesis.candidates import Candidates
from lqglink.synthesis.regulator import regulate
from lqglink.synthesis.solve import design_for
from lqglink.synthesis.spec import DesignSpec, Interval
from lqglink_common.coders.base import CoderSettings
from lqglink_common.coders.registry import choose_coder, coder_class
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
    model: Model
    spec: DesignSpec
    steps: int = DEFAULT_STEPS
    seed: int = 0
    drop: float | None = None
    latency_ms: float | None = None


def sweep(
    problem: Problem,
    costs: Sequence[float] | None = None,
    *,
    coders: Sequence[str] = ("gaussian",),
    cutoffs: Sequence[int] | None = None,
    interval: Interval = 1,
    solver: str = "auto",
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    drop: float | None = None,
    latency_ms: float | None = None,
    delay_ms: float = 0.0,
    loss: float = 0.0,
    heartbeat: int | None = None,
    executor: Executor | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> list[Point]:
    """Design for and simulate each of `costs` with each of `coders`.

    The costs default to 12 from 0.1% to 100% above the least that the link allows. The
    other keywords are those of `solve` and `simulate`. Each point is a dict with the
    keys of `simulate --json`; one that failed has only `name`, `coder`, `target_cost` and `error`.
    The points run on `executor`, or else on every core. `progress` gets the number done and the
    number in all.
    """
    if not isinstance(problem, Problem):
        raise InputError("sweep takes a Problem; make one with load_problem or Problem")
    model, coders = model_of(problem), [coders] if isinstance(coders, str) else coders
    spec = DesignSpec(
        None, None, None, interval, solver, CoderSettings(), delay_ms, loss, heartbeat
    )
    if costs is None:
        costs = default_costs(model, spec, DEFAULT_POINTS)
    if not 0 < len(costs) * len(coders) <= MAX_POINTS:
        raise InputError(f"a sweep takes from 1 to {MAX_POINTS:,} points")
    # The cutoffs go to the coders that have them, and are refused only if none has.
    takers = [name for name in coders if "cutoffs" in coder_class(name).options] or coders
    settings = [
        choose_coder(CoderSettings(), c, cutoffs=cutoffs if c in takers else None) for c in coders
    ]
    check_impairment(drop or 0.0, latency_ms or 0.0)
    steps, seed = whole_number("steps", steps, 1, MAX_SAMPLE), checked_seed(seed)
    jobs = [
        Job(model, replace(spec, cost=float(cost), coder=coder), steps, seed, drop, latency_ms)
        for coder in settings
        for cost in costs
    ]
    return run_jobs(jobs, executor, progress)


def least_cost(model: Model, spec: DesignSpec) -> float:
    """What the delay and the loss allow. It may be infinite."""
    candidates = Candidates(regulate(model), spec.coder, spec.delay_samples(model.dt), spec.loss)
    return candidates.least_cost(1)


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
    points = []
    for job, future in zip(jobs, futures, strict=True):
        try:
            points.append(future.result())
        except Exception as error:  # Whatever went wrong with one point, the others stand.
            cause = str(error) or type(error).__name__
            log.warning(
                "The point at cost %.6g (%s) failed: %s",
                job.spec.cost,
                job.spec.coder.name,
                cause,
            )
            points.append(
                {
                    "name": job.model.name,
                    "coder": job.spec.coder.name,
                    "target_cost": job.spec.cost,
                    "error": cause,
                }
            )
    return points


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
    design = design_for(job.model, job.spec)
    steps, seed = job.steps, job.seed
    return simulate(design, steps, seed, drop=job.drop, latency_ms=job.latency_ms).as_dict()
