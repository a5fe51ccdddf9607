"""`simulate`: run the loop in one process, and tally or record it."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from time import perf_counter

from numpy.typing import ArrayLike

from lqglink.problems.matrices import flat_list
from lqglink.problems.schedules import schedule_of
from lqglink.results.result import Result, result_of
from lqglink.results.tally import Tally
from lqglink.results.verdict import failure_of
from lqglink.simulation.channel import samples_late
from lqglink.simulation.loop import Loop
from lqglink_common.coders.registry import choose_coder
from lqglink_common.design import Design, check_burst, checked_design
from lqglink_common.dither import checked_seed
from lqglink_common.errors import InputError, RunError, whole_number
from lqglink_common.packets import MAX_SAMPLE
from lqglink_common.protocol.impairment import check_impairment
from lqglink_common.protocol.messages import ROLES
from lqglink_common.records.format import RunInfo, new_run_id
from lqglink_common.records.recorder import Recorder, check_unused_folder
from lqglink_common.reference_tracking import Schedule
from lqglink_plant.linear_plant import AS_MODELLED, PlantMismatch

DEFAULT_STEPS = 400_000


def simulate(
    design: Design,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    *,
    coder: str | None = None,
    cutoffs: Sequence[int] | None = None,
    drop: float | None = None,
    burst_ms: float | None = None,
    latency_ms: float | None = None,
    noise_scale: ArrayLike = 1.0,
    plant_load: ArrayLike | None = None,
    set_point: ArrayLike | str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
) -> Result:
    """Close the loop for `steps` samples, writing and decoding every codeword.

    `coder` and `cutoffs` replace the design's own. The link loses the share `drop` of the packets,
    in outages of `burst_ms` on average or independently if that is 0, and takes `latency_ms`. These
    three default to what the design allows for. The plant's noise
    has `noise_scale` times the modelled variance, for all states or for each, and `plant_load` is a
    constant input disturbance. `set_point` is a constant, the path of a CSV, or rows of a time and
    then values. Records are written if `out` names a folder.
    Raises RunError if the loop diverges, or is open for most of its samples.
    """
    checked_design("simulate", design)
    design = replace(design, coder=choose_coder(design.coder, coder, cutoffs=cutoffs))
    mismatch, schedule = mismatch_of(noise_scale, plant_load), schedule_of(design, set_point)
    folder = None if out is None else Path(out)
    result = simulate_watched(
        design, steps, seed, drop, latency_ms, mismatch, schedule, folder, burst_ms=burst_ms
    )
    if result.error:
        raise RunError(result.error)
    return result


def mismatch_of(noise_scale: ArrayLike, plant_load: ArrayLike | None) -> PlantMismatch:
    load = None if plant_load is None else flat_list("the plant's load", plant_load)
    return PlantMismatch(flat_list("the noise scale", noise_scale), load)


def simulate_watched(
    design: Design,
    steps: int,
    seed: int,
    drop: float | None,
    latency_ms: float | None,
    mismatch: PlantMismatch = AS_MODELLED,
    schedule: Schedule = (),
    out: Path | None = None,
    go_on: Callable[[int], bool] = lambda _samples_done: True,
    burst_ms: float | None = None,
) -> Result:
    """`go_on` hears of the progress, and ends the run early by returning False."""
    steps, seed = whole_number("steps", steps, 1, MAX_SAMPLE), checked_seed(seed)
    drop = design.loss if drop is None else drop
    check_impairment(drop, latency_ms or 0.0)
    check_burst(burst_ms or 0.0, design.model.dt)
    if burst_ms and not drop:
        raise InputError("a burst needs a share of packets to lose; give drop as well")
    if out is not None:
        check_unused_folder(out)
    late = samples_late(design, latency_ms)
    loop = Loop(design, seed, drop, mismatch, schedule, late, burst_ms)
    info = RunInfo(
        new_run_id(),
        seed,
        simulated=True,
        driver="linear",
        steps=steps,
        set_point=schedule,
        **mismatch.facts(),
    )
    tally, recorders = Tally(design, info), {}
    if out is not None:
        recorders = {role: Recorder(role) for role in ROLES}
        for recorder in recorders.values():
            recorder.begin(out, design, info)

    began, error = perf_counter(), None
    try:
        for blocks in map(tally.add_simulated, loop.blocks(steps)):
            for role, recorder in recorders.items():
                recorder.add_block(blocks[role])
                recorder.flush({})
            if tally.divergence.runaway or not go_on(tally.samples["plant"]):
                break
        error = failure_of(tally)
    except RunError as failure:
        error = str(failure)
    finally:
        tally.loop_seconds = perf_counter() - began
        if rejected := loop.rejected_readings:
            tally.counts["sensor"] = Counter(rejected_readings=rejected)
            if recorders:
                recorders["sensor"].count("rejected_readings", rejected)
        for recorder in recorders.values():
            ending = "done" if tally.samples["plant"] == steps else "interrupted"
            recorder.close("failed" if error else ending, error, {})
            error = error or recorder.error
    return result_of(tally, error=error)
