"""Candidate designs for one plant and link, and what a search judges them by.

Their bits come from a formula. Where no formula gives their cost, a seeded simulation does.
"""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lqglink.results.costs import CostMeter
from lqglink.results.statistics import Average
from lqglink.simulation.loop import Loop
from lqglink.simulation.simulate import DEFAULT_STEPS
from lqglink.synthesis.rate_problem import Quantizer, RateProblem, packet_to_packet
from lqglink.synthesis.regulator import Regulator, regulate
from lqglink.synthesis.solvers import QUICKEST_FIRST, best_quantizer, solver_order
from lqglink.synthesis.spec import DesignSpec
from lqglink_common.airtime import DutyCycle
from lqglink_common.coders.base import CoderSettings
from lqglink_common.coders.gaussian import length_shares
from lqglink_common.coders.gaussian_model import bytes_of, plan_within
from lqglink_common.coders.registry import make_coder
from lqglink_common.design import Design, Model, check_burst
from lqglink_common.errors import InputError
from lqglink_common.loss_model import NO_LOSS, LossModel, loss_model

log = logging.getLogger("lqglink")

_Answer = tuple[Quantizer, str]  # and its solver

QUICK = "quick"  # in place of a solver's name, for the many designs of a search

_SEED = 0x7E57_0F_DE51_6  # one that no user will pick for a run
_LONGEST, _SHORTEST, _WORK = 1_200_000, 240_000, 2e8
# A run of the default length should measure at most this much over the allowed excess.
_TOLERANCE = 0.04
_LEAST_SAFE_SHARE = 0.5
# Under bursts the cost has so heavy a tail that no trial can measure its scatter. Most runs come
# out a little below the mean, so a fixed margin serves, and a longer trial for the mean itself.
BURST_SHARE, _BURST_TRIALS = 0.93, 4
_MARGIN_WORK = 5e8  # samples times states squared, for a trial that only has to find the scatter


@dataclass(frozen=True, eq=False)
class Candidates:
    regulator: Regulator
    coder: CoderSettings
    delay: int = 0
    loss: float = 0.0
    burst_ms: float = 0.0
    duty_cycle: DutyCycle | None = None
    solver: str = QUICK
    _problems: dict[tuple[int, LossModel], RateProblem] = field(default_factory=dict, init=False)
    _answers: dict[tuple[int, float, LossModel], _Answer] = field(default_factory=dict, init=False)

    @property
    def loss_model(self) -> LossModel:
        return loss_model(self.loss, self.burst_ms, self.regulator.model.dt)

    def waiting(self, interval: int) -> float:
        """The excess cost with unlimited bits. It may be infinite."""
        return -self._problem(interval, self.loss_model).allowance

    def least_cost(self, interval: int) -> float:
        return self.regulator.min_cost + self.waiting(interval)

    def at(self, interval: int, allowance: float, weighted_for_loss: bool = True) -> Design:
        """The design that the formula says costs `allowance` more than waiting does."""
        answer = self._solved(
            interval, allowance, self.loss_model if weighted_for_loss else NO_LOSS
        )
        return self._design(interval, *answer)

    def lower_bound_bits(self, excess: float) -> float:
        """R(γ) for the delay, which holds at any interval and loss."""
        quantizer, _ = self._solved(1, excess + self._problem(1, NO_LOSS).allowance, NO_LOSS)
        if not quantizer.is_certified:
            log.warning(
                "The solver could not close its gap: R(γ) is at least %.6g bits per sample, which "
                "is given as the lower bound, and its best channel takes %.6g.",
                quantizer.least_bits,
                quantizer.bits,
            )
        return quantizer.least_bits

    def _problem(self, interval: int, loss: LossModel) -> RateProblem:
        if (interval, loss) not in self._problems:
            problem = packet_to_packet(self.regulator, interval, self.delay, loss)
            self._problems[interval, loss] = problem
        return self._problems[interval, loss]

    def _solved(self, interval: int, allowance: float, loss: LossModel) -> _Answer:
        if (key := (interval, allowance, loss)) not in self._answers:
            problem = self._problem(interval, loss).allowing(allowance)
            solvers = QUICKEST_FIRST
            if self.solver != QUICK:
                solvers = solver_order(self.solver, problem, self.regulator.min_cost)
            self._answers[key] = best_quantizer(problem, solvers)
        return self._answers[key]

    def _design(self, interval: int, quantizer: Quantizer, solver: str) -> Design:
        regulator = self.regulator
        least_cost = self.least_cost(interval)
        return Design(
            model=regulator.model,
            K=regulator.K,
            G=regulator.G,
            sensor_gain=regulator.sensor_gain,
            channel=quantizer.channel / regulator.scale,
            filter_gain=quantizer.gain * regulator.scale[:, None],
            sigmas=quantizer.sigmas,
            interval=interval,
            min_cost=regulator.min_cost,
            target_cost=least_cost + quantizer.distortion,
            predicted_cost=least_cost + quantizer.distortion,
            lower_bound_bits=quantizer.least_bits,
            packet_information_bits=quantizer.bits,
            solver=solver,
            coder=self.coder,
            least_cost=least_cost,
            delay_samples=self.delay,
            loss=self.loss,
            burst_ms=self.burst_ms,
            duty_cycle=self.duty_cycle,
            rest=regulator.equilibrium,
        )

    def attempt(
        self, interval: int, allowance: float, weighted_for_loss: bool = True
    ) -> Design | None:
        """`at`, for a search that can go on without it."""
        try:
            return (
                self.at(interval, allowance, weighted_for_loss)
                if 0 < allowance < math.inf
                else None
            )
        except InputError:
            return None

    def by_formula(self, interval: int, excess: float) -> Design | None:
        return self.attempt(interval, excess - self.waiting(interval))


def candidates_for(model: Model, spec: DesignSpec) -> Candidates:
    if spec.radio and model.dt is None:
        raise InputError("a duty cycle needs dt, the sample time (--dt)")
    delay, burst_ms = spec.delay_samples(model.dt), spec.burst_ms or 0.0
    check_burst(burst_ms, model.dt)
    return Candidates(regulate(model), spec.coder_settings, delay, spec.loss, burst_ms, spec.radio)


def predicted_bits(design: Design) -> float:
    """The bits per sample that the design's coder should spend in the long run."""
    if design.rank == 0:
        return 0.0
    if design.code_spread > 1 and design.coder.name == "gaussian":
        shares = length_shares(design.sigmas, design.code_spread, design.coder.table_bytes)
        codeword = float(shares @ np.arange(len(shares)))
    else:
        codeword = make_coder(design.code_sigmas, design.coder).expected_bits(design.sigmas)
    return codeword * (1 + design.repeats) * design.packets_per_sample


def table_figures(design: Design) -> tuple[int, float]:
    """The bytes of the gaussian coder's tables at one end, and the bits per sample that any bound
    on them costs."""
    unbounded = replace(design, coder=replace(design.coder, table_bytes=None))
    size = bytes_of(plan_within(design.code_sigmas, design.coder.table_bytes))
    is_bounded = size < bytes_of(plan_within(design.code_sigmas, None))
    return size, predicted_bits(design) - predicted_bits(unbounded) if is_bounded else 0.0


class Trial(NamedTuple):
    excess: float  # infinite for a loop that diverged
    safe_share: float  # of the allowed excess: what to aim at, given how runs scatter
    packets_per_sample: float
    innovation_ratio: float


def trial_length(design: Design) -> int:
    work = _WORK / design.model.states**2
    if design.loss_model.memory:
        return round(min(_BURST_TRIALS * _LONGEST, max(_SHORTEST, _BURST_TRIALS * work)))
    return round(min(_LONGEST, max(_SHORTEST, work)))


def safe_share(design: Design) -> float:
    """Of the allowed excess: what a design whose exact cost is known should aim at."""
    if design.loss_model.memory:
        return BURST_SHARE
    samples = min(trial_length(design) // 2, round(_MARGIN_WORK / design.model.states**2))
    return trial(design, samples).safe_share


def trial(design: Design, samples: int) -> Trial:
    first = np.zeros_like(design.model.X0)
    at_equilibrium = replace(
        design, model=replace(design.model, X0=first, input_min=None, input_max=None)
    )
    meter, excess, innovation = CostMeter(at_equilibrium), Average(), Average()
    for blocks in Loop(at_equilibrium, _SEED, design.loss).blocks(samples):
        excesses, innovations = meter.costs(blocks["plant"])[1], blocks["sensor"]["innovation"]
        if not excesses.max() < 1e100:
            return Trial(math.inf, 1.0, 1.0, 1.0)
        excess.add(excesses)
        innovation.add(innovations[~np.isnan(innovations)])
    mean = excess.mean or math.ulp(0.0)
    # The run's own scatter, and that of this trial.
    scatter = (excess.half_width or 0.0) / mean * math.sqrt(1 + samples / DEFAULT_STEPS)
    share = max(_LEAST_SAFE_SHARE, min(1.0, (1 + _TOLERANCE) / (1 + scatter)))
    share = BURST_SHARE if design.loss_model.memory else share
    return Trial(mean, share, innovation.count / samples, innovation.mean or 1.0)
