"""A design as the C needs it: its numbers, the memory they take, and whether float will do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lqglink.firmware.device_units import FLOAT_EPSILON, operating_point_excess
from lqglink.firmware.leaps import LEAPS, leap_tables, saturates
from lqglink_common.arrays import Floats, Ints, product
from lqglink_common.coders.gaussian import GaussianCoder
from lqglink_common.coders.gaussian_model import Plan, node_bytes, plan_within
from lqglink_common.covariances import plant_loop, stationary_covariance, usable_age
from lqglink_common.design import Design, Model, is_open_loop_stable, longest_age
from lqglink_common.disturbances import augmented, needs_consensus
from lqglink_common.errors import InputError
from lqglink_common.estimator import closed_loop_dc_gain, feedback, new_estimator
from lqglink_common.packets import MAX_SAMPLE, WINDOW, layout_of, longest_packet
from lqglink_common.protocol import frames, messages
from lqglink_common.reference_tracking import (
    Schedule,
    equilibrium_gain,
    feedforward_gain,
    set_point_origin,
    set_points_of,
    tracked_rows,
)
from lqglink_common.serial_timing import DEFAULT_BAUD
from lqglink_controller.decoder import max_missed_packets
from lqglink_sensor.encoder import new_quantizer
from lqglink_sensor.observer import AGES, gap_tables

_LONGEST_OMEGA = 76  # bits, for ±2⁶²
_SAMPLE_MICROS = range(50, 1_000_000_001)  # Below it, whole microseconds would be 1% off.
_MEMBER_BYTES = _GROUP_BYTES = 8

_WORTH_SAYING = 0.01  # of the excess cost


class Matrix(NamedTuple):
    values: NDArray[Any]
    meaning: str
    ends: tuple[str, ...] = ("sensor", "controller")


class Tables(NamedTuple):
    """As lqglink_internal.h describes them."""

    members: Sequence[tuple[int, ...]]
    groups: list[tuple[int, int]]
    branch_to: Ints
    node_at: Ints
    node_bytes: int
    longest_codeword: int  # bytes


@dataclass(frozen=True)
class Data:
    real: np.dtype[Any]
    sizes: dict[str, int]  # each becomes a macro
    matrices: dict[str, Matrix]
    tables: Tables
    starts: Ints  # of the set-points that are built in
    terms: tuple[bytes, bytes, bytes]  # for a hello
    coder: GaussianCoder

    def flash_bytes(self, end: str) -> int:
        tables = self.tables
        numbers = sum(each.values.nbytes for each in self.matrices.values() if end in each.ends)
        plan = _MEMBER_BYTES * len(tables.members) + _GROUP_BYTES * len(tables.groups)
        return numbers + self.starts.nbytes + plan + tables.node_bytes * len(tables.node_at)

    def ram_bytes(self, end: str, with_link: bool = False) -> int:
        """The size of its struct on a 32-bit processor."""
        size, real = self.sizes, self.real.itemsize
        inputs, tracked = real * size["INPUTS"], size["TRACKED"]
        if end == "sensor":
            reals = 2 * size["STATES"] + (size["DELAY"] + 1) * size["RANK"]
            reals += size["MODEL_OUTPUTS"] * size["GATES"] + size["INPUTS"] * (1 - size["OBSERVES"])
            others = 48 + 8 * (size["HEARTBEAT"] > 0) + 4 * (size["OBSERVES"] + size["GATES"])
            others += size["REPEATS"] * _aligned(4 + size["MAX_CODEWORD"], 4)
            link = _aligned(50, real)
        else:
            reals = size["STATES"] + size["WAITING"] * size["RANK"]
            others = 41 + size["REMEMBERED"] // 8
            link = 24 + _aligned(52, real) + 6 * real + 40
        if tracked:  # The tracker, and the link's changes of the set-point
            others += 2 * inputs + real + 8
            link += real * tracked + 12 * tracked + 10
        frame = max(size["MAX_PACKET"], 45, 10 + 4 * tracked) + 4
        line = _aligned(181 + 2 * real + frame + frame // 254)
        return _aligned(real * reals + others) + (line + _aligned(link)) * with_link


def data_of(design: Design, is_float: bool, schedule: Schedule = ()) -> Data:
    if design.coder.name != GaussianCoder.name:
        raise InputError(
            f"firmware has the gaussian coder alone, and this design has {design.coder.name}; "
            "design again with --coder gaussian"
        )
    real = np.dtype(np.float32 if is_float else np.float64)
    own_coder = GaussianCoder(design.code_sigmas, design.coder.table_bytes)
    # C has no empty arrays, so a design that sends nothing gets one idle component.
    sigmas = design.code_sigmas if design.rank else np.ones(1)
    coder = own_coder if design.rank else GaussianCoder(sigmas)
    tables = _tables(coder, plan_within(sigmas, design.coder.table_bytes if design.rank else None))
    matrices = {
        name: matrix._replace(values=_narrowed(name, matrix.values, real))
        for name, matrix in _matrices(design, own_coder, schedule, real).items()
    }
    terms = frames.short_terms(messages.identity(design, 0, own_coder, schedule))
    starts = set_points_of(design, schedule).starts if design.model.track else np.zeros(0, np.int64)
    sizes = _sizes(design, tables) | {"SET_POINTS": len(starts)}
    return Data(real, sizes, matrices, tables, starts, terms, coder)


def float_advice(design: Design) -> list[str]:
    excess = design.target_cost - design.min_cost
    share, origin_share = float_excess(design) / excess, operating_point_excess(design) / excess
    if share == math.inf:
        raise InputError(
            "in float this design's filter is not stable; leave out --float, or design with a "
            "longer dt"
        )
    advice = (
        f"Round-off in float may add about {share:.0%} to the excess cost; leave out --float, or "
        "design with a longer dt or a higher cost."
    )
    origin_advice = (
        f"In float, round-off at the operating point may add about {origin_share:.0%} to the "
        "excess cost; leave out --float, or count readings and inputs from a zero nearer to it."
    )
    return [advice] * (share > _WORTH_SAYING) + [origin_advice] * (origin_share > _WORTH_SAYING)


def float_excess(design: Design) -> float:
    """The cost of the gap between an estimate in float and an exact one.

    The gap obeys A + BK, and is fed by that matrix's own rounding and by that of each sum.
    """
    (exact, corrections), K = plant_loop(design), design.K[:, : design.model.states]
    rounded, zeros = exact.astype(np.float32).astype(np.float64), np.zeros_like(exact)
    if (spread := stationary_covariance(exact, corrections)) is None:
        return math.inf
    sums = np.diag(np.diag(spread)) * FLOAT_EPSILON**2 / 12
    both = stationary_covariance(
        np.block([[exact, zeros], [rounded - exact, rounded]]),
        np.block([[corrections, zeros], [zeros, sums]]),
    )
    if both is None:
        return math.inf
    gap = both[len(exact) :, len(exact) :]
    return float(np.trace(K.T @ design.G @ K @ gap))


def _sizes(design: Design, tables: Tables) -> dict[str, int]:
    model, layout = augmented(design.model), layout_of(design)
    waiting = design.delay_samples // design.stride + WINDOW // 2 + 2
    micros = round(min(1e6 * (model.dt or 0.0), _SAMPLE_MICROS.stop))
    return {
        "STATES": model.states,
        "INPUTS": model.inputs,
        "OUTPUTS": design.model.readings,  # A program sizes its measurements by this name.
        "MODEL_OUTPUTS": model.outputs,
        "PROJECTS": int(model.projection is not None),
        "HAS_OPERATING_POINT": int(model.operating_point is not None),
        "HAS_OPERATING_INPUT": int(model.operating_input is not None),
        "HAS_C": int(model.C is not None),
        "GATES": int(model.outlier_gate is not None),
        "OBSERVES": int(model.C is not None or model.outlier_gate is not None),
        "LOADS": model.states - design.model.states,
        "TRACKED": len(model.track or ()),
        "SATURATES": int(saturates(model)),
        "LEAPS": len(LEAPS),
        "LEAP_RATIO": LEAPS[0],
        "LONGEST_LEAP": LEAPS[-1],
        "STEERS": int(model.steers),
        "REMINDS": int(needs_consensus(design)),
        "RANK": max(1, design.rank),
        "SENDS": int(design.rank > 0),
        "INTERVAL": design.stride,
        "DELAY": design.delay_samples,
        "HEARTBEAT": layout.heartbeat,
        "REPEATS": layout.repeats,
        "HEADER_BYTES": layout.header_bytes,
        "HAS_LOW_BITS": int(any(shift for _, _, _, shift, _, _ in tables.members)),
        "MAX_CODEWORD": tables.longest_codeword,
        "MAX_PACKET": longest_packet(layout, tables.longest_codeword),
        "MOST_LATE": usable_age(design),
        "MOST_UNHEARD": max_missed_packets(design),
        "WAITING": waiting,
        "REMEMBERED": 1 << (waiting + WINDOW).bit_length(),
        "LONGEST_AGE": math.floor(min(longest_age(design), MAX_SAMPLE)),
        "STOPS_ON_SILENCE": int(not is_open_loop_stable(design.model)),
        "SAMPLE_MICROS": micros * (micros in _SAMPLE_MICROS),
        "BAUD": design.baud or DEFAULT_BAUD,
    }


def _matrices(
    design: Design, coder: GaussianCoder, schedule: Schedule, real: np.dtype[Any]
) -> dict[str, Matrix]:
    model, sensor = augmented(design.model), ("sensor",)
    estimator = new_estimator(design, coder, schedule)
    matrices = {
        "K": Matrix(estimator.K, "u = K x"),
        "closed_loop": Matrix(estimator.closed_loop, "A + BK"),
        "gain": Matrix(estimator.gain, "A^d J, for the delay d"),
        "channel": Matrix(design.channel, "from an error to quantizer steps", sensor),
        "carry": Matrix(feedback(design, design.carry), "for a late packet", ("controller",)),
    }
    if design.delay_samples:
        response = new_quantizer(design, 0).impulse_response[1:]
        matrices["impulse_response"] = Matrix(
            response, "channel A^j J, for j from 1 to the delay", sensor
        )
    matrices |= _observer_matrices(design) | _unit_matrices(design.model)
    if needs_consensus(design):
        matrices |= {
            "consensus_gain": Matrix(
                estimator.consensus.gain, "from the disturbances to quantizer steps"
            ),
            "consensus_bound": Matrix(
                estimator.consensus.bound.clip(max=1e30), "the most disturbance that counts in that"
            ),
        }
    if needs_consensus(design) or model.track:
        matrices["dc_gain"] = Matrix(
            closed_loop_dc_gain(design), "from a feedforward to the estimate's equilibrium"
        )
    if model.steers:
        largest = np.finfo(real).max
        saturation = estimator.tracker.saturation.clip(-largest, largest)
        matrices |= {
            "B": matrices["B"]._replace(ends=("sensor", "controller")),
            "saturation": Matrix(saturation, "the least inputs, and the greatest"),
        }
    if model.track:
        gain, (sums, swings) = equilibrium_gain(design), leap_tables(design)
        matrices |= {
            "feedforward": Matrix(
                estimator.tracker.feedforward, "what each built-in set-point adds to K x"
            ),
            "feedforward_gain": Matrix(feedforward_gain(design), "from a set-point to that"),
            "equilibrium_input": Matrix(gain[design.model.states :], "to the input that holds it"),
            "equilibrium_state": Matrix(
                product(tracked_rows(design.model), gain[: design.model.states]),
                "to the tracked values at equilibrium",
            ),
            "leap_sums": Matrix(sums, f"from one sample's change of x to that over {LEAPS}"),
        }
        if saturates(model):
            matrices["swings"] = Matrix(
                swings, "from its size to the most that K x moves meanwhile"
            )
    return matrices


def _observer_matrices(design: Design) -> dict[str, Matrix]:
    model, tables = augmented(design.model), gap_tables(design.model, design.sensor_gain)
    own = {"A": (model.A, "from a state to the next"), "B": (model.B, "from an input to the state")}
    if model.C is not None:
        own["C"] = model.C, "from the state to the outputs"
        own["sensor_gains"] = tables.gains, f"of the sensor's own filter, at the ages {AGES}"
    if model.outlier_gate is not None:
        own["gate_limits"] = tables.limits, f"on each residual, at the ages {AGES[:-1]}"
    return {name: Matrix(*each, ("sensor",)) for name, each in own.items()}


def _unit_matrices(model: Model) -> dict[str, Matrix]:
    """Between the device's units and the model's."""
    matrices, sensor = {}, ("sensor",)
    if model.projection is not None:
        matrices["projection"] = Matrix(model.projection, "to the states that are kept", sensor)
    if model.operating_point is not None:
        matrices["operating_point"] = Matrix(model.operating_point, "the reading at x = 0", sensor)
        if model.track:
            matrices["set_point_origin"] = Matrix(set_point_origin(model), "the set-point there")
    if model.operating_input is not None:
        matrices["operating_input"] = Matrix(
            model.operating_input, "the input at u = 0", ("controller",)
        )
    return matrices


def _narrowed(name: str, values: Floats, real: np.dtype[Any]) -> NDArray[np.floating]:
    if values.size == 0:
        return np.zeros([max(1, size) for size in values.shape], real)
    if not abs(values).max() <= np.finfo(real).max:
        raise InputError(
            f"{name} has an entry of {abs(values).max():.3g}, which the firmware's numbers cannot "
            "hold; change the problem's units" + ", or leave out --float" * (real == np.float32)
        )
    return values.astype(real)


def _tables(coder: GaussianCoder, plan: Plan) -> Tables:
    codes, members, groups, trees, start, bits = coder.model.codes, [], [], [], 0, 0
    for group, record in zip(plan, coder.model.groups, strict=True):
        escape, count = int(record["escape"]), math.prod(each.bins for each in group)
        own = slice(record["start"], record["start"] + count * (escape + 1))
        children = codes.children[own].reshape(count, escape + 1, 2)[:, :-1].astype(np.int64)
        trees.append(np.where(children < 0, escape + ~children, children).reshape(count, -1))
        members += [
            (c.index, c.lowest, c.size, c.shift, c.bins, int(c is group[-1])) for c in group
        ]
        groups.append((start, escape))
        start += trees[-1].size
        lengths = codes.lengths[own].reshape(count, -1)
        bits += max(
            int(lengths[:, :-1].max()) + sum(each.shift for each in group),
            int(lengths[:, -1].max()) + _LONGEST_OMEGA * len(group),
        )
    branch_to = np.concatenate([np.argsort(tree).ravel() for tree in trees])
    node_at = np.concatenate([tree.ravel() for tree in trees])
    return Tables(members, groups, branch_to, node_at, node_bytes(plan), (bits + 7) // 8)


def _aligned(size: int, to: int = 8) -> int:
    return -(-size // to) * to
