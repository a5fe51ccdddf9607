"""The default coder: fixed Huffman codes chosen by the dither. It keeps no state."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from lqglink_common.arrays import Bytes, Floats, Ints
from lqglink_common.coders.base import Coder, CoderSettings
from lqglink_common.coders.gaussian_model import group_weights, plan_within
from lqglink_common.coders.prefix_codes import (
    INVALID,
    HuffmanCodes,
    build_codes,
    is_padded_codeword,
    peek_bits,
    read_omega,
    read_symbol,
    write_bits,
    write_omega,
)
from lqglink_common.compiled import kernel, portable

_MEMBER = np.dtype([(name, np.int64) for name in ("index", "shift", "lowest", "size", "bins")])
_GROUP = np.dtype([(name, np.int64) for name in ("first", "stop", "start", "escape")])


class GaussianModel(NamedTuple):
    members: NDArray[np.void]  # records of _MEMBER, group after group
    groups: NDArray[np.void]  # records of _GROUP: members, first code entry and last symbol
    codes: HuffmanCodes


@portable
def _code_start(model: GaussianModel, group: np.void, dither: Floats) -> int:
    code = 0
    for member in model.members[group["first"] : group["stop"]]:
        bins = member["bins"]
        code = code * bins + min(int(abs(dither[member["index"]]) * 2 * bins), bins - 1)
    return int(group["start"] + code * (group["escape"] + 1))


@portable
def _folded(symbol: int, dither: float) -> int:
    """P(q | δ) = P(−q | −δ), so one code serves both signs of the dither."""
    return -symbol if dither < 0 else symbol


@kernel
def _write(model: GaussianModel, symbols: Ints, dither: Floats, buffer: Bytes) -> int:
    position = 0
    for group in model.groups:
        members = model.members[group["first"] : group["stop"]]
        joint = 0
        for member in members:
            index = member["index"]
            high = (_folded(symbols[index], dither[index]) >> member["shift"]) - member["lowest"]
            if not 0 <= high < member["size"]:
                joint = group["escape"]
                break
            joint = joint * member["size"] + high
        entry = _code_start(model, group, dither) + joint
        length = model.codes.lengths[entry]
        position = write_bits(buffer, position, model.codes.bits[entry], length)
        for member in members:
            index = member["index"]
            if joint == group["escape"]:
                position = write_omega(buffer, position, symbols[index])
            else:
                value = _folded(symbols[index], dither[index])
                position = write_bits(buffer, position, value, member["shift"])
    return position


@kernel
def read_at(
    model: GaussianModel, symbols: Ints, dither: Floats, buffer: Bytes, end: int, position: int
) -> int:
    """Read one codeword among others, and return the position after it, or INVALID."""
    for group in model.groups:
        start = _code_start(model, group, dither)
        joint, position = read_symbol(model.codes, start, buffer, end, position)
        escaped, place_value = joint == group["escape"], group["escape"]
        for member in model.members[group["first"] : group["stop"]]:
            if position == INVALID:
                return INVALID
            index, shift = member["index"], member["shift"]
            if escaped:
                symbols[index], position = read_omega(buffer, end, position)
            else:
                place_value //= member["size"]
                high, joint = divmod(joint, place_value)
                low = peek_bits(buffer, end, position, shift)
                symbols[index] = _folded(((high + member["lowest"]) << shift) + low, dither[index])
                position += shift
        if position == INVALID:
            return INVALID
    return position


@kernel
def _read(model: GaussianModel, symbols: Ints, dither: Floats, buffer: Bytes, end: int) -> int:
    position = read_at(model, symbols, dither, buffer, end, 0)
    return position if is_padded_codeword(buffer, end, position) else INVALID


def length_shares(sigmas: Floats, spread: float, table_bytes: int | None) -> Floats:
    """The share of each length in bits, escapes aside, in the code for `spread` times `sigmas`."""
    shares = np.ones(1)
    for group in plan_within(spread * sigmas, table_bytes):
        weights = group_weights([replace(c, sigma=float(sigmas[c.index])) for c in group])
        lengths = build_codes(group_weights(group)).lengths.reshape(weights.shape)
        lengths = lengths[:, :-1].astype(np.int64)
        lengths += sum(component.shift for component in group)
        counts = np.bincount(lengths.ravel(), weights[:, :-1].ravel())
        shares = np.convolve(shares, counts / counts.sum())
    return shares


class GaussianCoder(Coder):
    name = "gaussian"
    options = ("table_bytes",)
    keeps_state = False
    model_type = GaussianModel
    model: GaussianModel
    write, read = _write, _read

    def __init__(self, sigmas: Floats, table_bytes: int | None = None) -> None:
        members: list[tuple[int, ...]] = []
        groups = []
        start, self._mean_length = 0, 0.0
        tables = [build_codes(np.ones((0, 2), np.int64))]  # so that rank 0 has arrays too
        for group in plan_within(sigmas, table_bytes):
            weights = group_weights(group)
            tables.append(build_codes(weights))
            groups.append((len(members), len(members) + len(group), start, weights.shape[1] - 1))
            members += [(c.index, c.shift, c.lowest, c.size, c.bins) for c in group]
            start += weights.size
            lengths = tables[-1].lengths.reshape(weights.shape)
            self._mean_length += float(np.average(lengths[:, :-1], weights=weights[:, :-1]))
            self._mean_length += sum(component.shift for component in group)
        codes = HuffmanCodes(*map(np.concatenate, zip(*tables, strict=True)))
        model = GaussianModel(np.array(members, _MEMBER), np.array(groups, _GROUP), codes)
        super().__init__(model, len(sigmas))

    @classmethod
    def create(cls, sigmas: Floats, settings: CoderSettings) -> Self:
        return cls(sigmas, settings.table_bytes)

    def reset(self) -> None:
        pass

    def expected_bits(self, sigmas: Floats) -> float:
        return self._mean_length
