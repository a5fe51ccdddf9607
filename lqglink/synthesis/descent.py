"""The best channel near a given one, by quasi-Newton steps, and a certified lower bound on R(γ).

All is in whitened coordinates, where the filter's error covariance P is the identity. There every
term is of order one, at any rate and in any units. Information is in half nats:
log det P₊ − log det P.

Each step solves the filter's Riccati equation in full, so a slow mode takes no more steps than a
fast one. At the optimum, an error's price has no eigenvalue above 1, and is 1 along every row. So a
row with a lower price is idle, and a direction with a higher one needs a row.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqglink.synthesis import linear
from lqglink_common.arrays import Floats
from lqglink_common.covariances import stationary_covariance

_MEMORY, _MOST_STEPS = 30, 1000
_CLOSE = 3e-6  # in the prices
_ROUND_OFF = 1e-11  # of the merit, as a share of it
_REVIEW_PERIOD = 8  # steps
_FAINT_SHARE = 3e-4  # of the information, or of one half nat if that is less

_LEAST_ERROR = 1e-9  # as a share of the greatest: below it, a direction is round-off
_LARGE = 60  # states, from which the first gain takes much of the time
_NEWTON_STEPS = 60
_SETTLED = 1e-7  # Newton's next step would be about the square of this.

_SHRINKS = 10.0 ** np.arange(-7, 0, 0.5)
_BOUND_ROUND_OFF = 1e-13  # for each state


@dataclass(frozen=True, eq=False)
class WhitenedChannel:
    """The error obeys kept·e⁺ = moved·e + noise·w, with both sides of unit covariance.

    So P₊⁻¹ = keptᵀ·kept, and P⁻¹ = I is that plus rowsᵀ·rows.
    """

    moved: Floats
    noise: Floats
    kept: Floats
    rows: Floats  # √12·C
    weight: Floats  # a root of Θ
    inward: Floats  # from the problem's coordinates to these
    outward: Floats

    @cached_property
    def information(self) -> float:
        return -2 * float(np.linalg.slogdet(self.kept)[1])

    @cached_property
    def distortion(self) -> float:
        return float(np.sum(self.weight**2))

    @cached_property
    def prices(self) -> Floats:
        """What an error goes on to cost: in information, and as a share of the distortion."""
        told = np.eye(len(self.kept)) - self.kept @ self.kept.T
        costs = [self.moved.T @ told @ self.moved, self.weight @ self.weight.T / self.distortion]
        return _summed(self.moved.T @ self.kept, np.array(costs))

    def settled(self, added: Floats) -> tuple[Floats, Floats]:
        """P⁻¹ and the covariance of kept·e⁺, for the filter whose P⁻¹ is P₊⁻¹ + `added`."""
        precision = posterior = np.eye(len(added))
        noise, size = self.noise @ self.noise.T, np.inf
        for _ in range(_NEWTON_STEPS):
            prior = self.moved @ posterior @ self.moved.T + noise
            if size < _SETTLED:
                return precision, prior
            seen = np.linalg.solve(prior, self.kept).T
            step = _summed(seen @ self.moved @ posterior, seen @ self.kept + added - precision)
            size = float(np.linalg.norm(posterior @ step))
            precision = precision + (step + step.T) / 2
            root = np.linalg.inv(np.linalg.cholesky(precision))
            posterior = root.T @ root
        raise linear.Unsolved("the Riccati equation did not converge")

    def with_rows(self, rows: Floats) -> tuple["WhitenedChannel", Floats]:
        """Another channel, and the matrix that takes rows from these coordinates to its own."""
        precision, prior = self.settled(rows.T @ rows)
        shrink = np.linalg.cholesky(precision).T
        turn, left = np.linalg.inv(shrink), np.linalg.inv(np.linalg.cholesky(prior))
        moved, noise, kept = left @ self.moved @ turn, left @ self.noise, left @ self.kept @ turn
        weight, ways = turn.T @ self.weight, (shrink @ self.inward, self.outward @ turn)
        return WhitenedChannel(moved, noise, kept, rows @ turn, weight, *ways), turn


def whiten(A: Floats, noise_root: Floats, weight_root: Floats, rows: Floats) -> WhitenedChannel:
    """For a channel with unit noise. Directions that never hold an error are left out."""
    gain = linear.doubled_gain(A, rows, noise_root) if len(A) >= _LARGE else None
    _, prior = linear.kalman(A, rows, noise_root, np.eye(len(rows)), gain)
    directions, sizes, _ = np.linalg.svd(prior, full_matrices=False)
    live = sizes > _LEAST_ERROR * sizes[0]
    outward, inward = directions[:, live] * sizes[live], (directions[:, live] / sizes[live]).T
    _, strengths, turn = np.linalg.svd(rows @ outward)
    kept = np.ones(len(turn))
    kept[: len(strengths)] = 1 / np.hypot(1, strengths)
    outward, inward = outward @ turn.T * kept, turn @ inward
    parts = inward @ A @ outward, inward @ noise_root, np.diag(kept), rows @ outward
    rough = WhitenedChannel(*parts, outward.T @ weight_root, inward / kept[:, None], outward)
    return rough.with_rows(rough.rows)[0]


def descend(
    whitened: WhitenedChannel, allowance: float, most_steps: int = _MOST_STEPS
) -> tuple[WhitenedChannel, float]:
    """Least information with log(distortion / allowance) = 0, and that constraint's multiplier."""
    descent = _Descent(whitened, allowance)
    for step in range(1, most_steps + 1):
        is_done = not descent.step()
        if is_done or step % _REVIEW_PERIOD == 0:
            has_changed = descent.drop_rows() or descent.add_row()
            if is_done and not has_changed:
                break
    return descent.whitened, descent.multiplier


def without_faint_rows(whitened: WhitenedChannel, multiplier: float) -> WhitenedChannel:
    """The optimum may have rows that gain next to nothing, and a real code would pay for them."""
    best = whitened
    with suppress(linear.Unsolved, np.linalg.LinAlgError):
        while len(whitened.rows) > 1:
            _, sizes, directions = np.linalg.svd(whitened.rows, full_matrices=False)
            fewer, _ = whitened.with_rows((sizes[:, None] * directions)[:-1])
            loss = fewer.information + multiplier * math.log(fewer.distortion / best.distortion)
            if loss > best.information + _FAINT_SHARE * min(best.information, 1.0):
                break
            whitened = fewer
    return whitened


def certified_information(whitened: WhitenedChannel, multiplier: float, allowance: float) -> float:
    """A rate in half nats that is certainly no higher than R(γ), or 0 if nothing is proved.

    It is the value of a feasible point of the dual. Take any λ ≥ 0 and symmetric Z. Let P and P₊ be
    those of the filter with P⁻¹ = P₊⁻¹ + λΘ + AᵀZA − Z. If Z ⪯ P₊⁻¹, then since the rate is convex
    in P, every channel that meets the allowance has
    2·rate ≥ log det P₊ − log det P + Tr(ZW) − λ·allowance. The prices at the optimum make that
    exact. Those near it are feasible once they are scaled down a little.
    """
    identity, kept = np.eye(len(whitened.kept)), whitened.kept
    values, vectors = np.linalg.eigh(whitened.prices[0] + multiplier * whitened.prices[1])
    slack = vectors * np.maximum(1 - values, 0) @ vectors.T
    ahead = identity - kept @ slack @ kept.T  # Z is keptᵀ·ahead·kept.
    price = max(multiplier, 0.0) / whitened.distortion
    added = price * whitened.weight @ whitened.weight.T
    added += whitened.moved.T @ ahead @ whitened.moved - kept.T @ ahead @ kept
    linear_part = float(np.vdot(ahead @ whitened.noise, whitened.noise)) - price * allowance
    for share in 1 - _SHRINKS:
        with suppress(linear.Unsolved, np.linalg.LinAlgError):
            precision, prior = whitened.settled(share * added)
            if np.linalg.eigvalsh(np.linalg.inv(prior) - share * ahead)[0] > 0:
                growth = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(prior)[1]
                total = whitened.information + float(growth) + share * linear_part
                return max(0.0, float(total) - _BOUND_ROUND_OFF * len(kept))
    return 0.0


class _Descent:
    def __init__(self, whitened: WhitenedChannel, allowance: float) -> None:
        self.whitened, self.multiplier, self._allowance = whitened, 0.0, allowance
        self._penalty = self._residual = 0.0
        self._pairs: list[tuple[Floats, Floats]] = []  # steps, and how each changed the slope

    def _miss(self, whitened: WhitenedChannel) -> float:
        return math.log(whitened.distortion / self._allowance)

    def _merit(self, whitened: WhitenedChannel) -> float:
        miss = self._miss(whitened)
        return whitened.information + self.multiplier * miss + self._penalty * miss**2

    def _slack(self, whitened: WhitenedChannel) -> Floats:
        """I less the price."""
        return (
            np.eye(len(whitened.kept)) - whitened.prices[0] - self.multiplier * whitened.prices[1]
        )

    def step(self) -> bool:
        """False once there is no more to gain."""
        whitened, miss = self.whitened, self._miss(self.whitened)
        rows = whitened.rows
        slopes = np.array([rows - rows @ whitened.prices[0], -rows @ whitened.prices[1]])
        moves = self._preconditioned(slopes)
        pull, reach = (np.vdot(slopes[1], move) for move in moves)
        # The multiplier is the one whose move would meet the allowance, to first order.
        self.multiplier = (max(miss, -1) / 2 - pull) / reach
        self._penalty = 1 / (4 * reach)
        slope, move = (each[0] + self.multiplier * each[1] for each in (slopes, -moves))
        size = np.linalg.norm(rows)
        self._residual = float(np.linalg.norm(slope) / size)
        if self._residual < _CLOSE and abs(miss) < _CLOSE:
            return False
        move *= min(1.0, (2 if miss > 0 else 0.5) * size / np.linalg.norm(move))
        limit = self._merit(whitened) + _ROUND_OFF * whitened.information
        for _ in range(12):
            with suppress(linear.Unsolved, np.linalg.LinAlgError):
                following, turn = whitened.with_rows(rows + move)
                if self._merit(following) <= limit:
                    self._remember(following, turn, move, slope)
                    return True
            move /= 3
        had_memory = bool(self._pairs)
        self._pairs.clear()
        return had_memory

    def _remember(
        self, following: WhitenedChannel, turn: Floats, move: Floats, slope: Floats
    ) -> None:
        back = np.linalg.inv(turn).T
        self._pairs = [(step @ turn, change @ back) for step, change in self._pairs[-_MEMORY:]]
        step, change = move @ turn, following.rows @ self._slack(following) - slope @ back
        if np.vdot(step, change) > 1e-6 * np.linalg.norm(step) * np.linalg.norm(change):
            self._pairs.append((step, change))
        self.whitened = following

    def _preconditioned(self, slopes: Floats) -> Floats:
        """The two loops of L-BFGS, for both slopes at once."""
        moves, shares = slopes.reshape(2, -1), []
        pairs = [(step.ravel(), change.ravel()) for step, change in self._pairs]
        for step, change in reversed(pairs):
            shares.append(moves @ step / (step @ change))
            moves = moves - np.outer(shares[-1], change)
        moves = moves * (np.dot(*pairs[-1]) / np.sum(pairs[-1][1] ** 2) if pairs else 0.5)
        for step, change in pairs:
            moves = moves + np.outer(shares.pop() - moves @ change / (step @ change), step)
        return moves.reshape(slopes.shape)

    def drop_rows(self) -> bool:
        whitened = self.whitened
        _, sizes, directions = np.linalg.svd(whitened.rows, full_matrices=False)
        slack = np.sum(directions @ self._slack(whitened) * directions, axis=1)
        shares = (sizes / sizes[0]) ** 2
        is_idle = (shares < 1e-2 * slack) & (slack > 3 * self._residual)
        if is_idle.any():
            with suppress(linear.Unsolved, np.linalg.LinAlgError):
                fewer, _ = whitened.with_rows((sizes[:, None] * directions)[~is_idle])
                if self._merit(fewer) <= self._merit(whitened) + _ROUND_OFF * whitened.information:
                    self.whitened, self._pairs = fewer, []
                    return True
        return False

    def add_row(self) -> bool:
        whitened = self.whitened
        slacks, directions = np.linalg.eigh(self._slack(whitened))
        if slacks[0] > -max(10 * self._residual, 1e-4):
            return False
        size = 0.3 * np.linalg.norm(whitened.rows) * math.sqrt(min(1.0, -slacks[0]))
        for _ in range(10):
            with suppress(linear.Unsolved, np.linalg.LinAlgError):
                rows = np.vstack([whitened.rows, size * directions[:, 0]])
                more, _ = whitened.with_rows(linear.narrowed(rows.T).T)
                if (
                    self._merit(more)
                    < self._merit(whitened) - 10 * _ROUND_OFF * whitened.information
                ):
                    self.whitened, self._pairs = more, []
                    return True
            size /= 5
        return False


def _summed(A: Floats, terms: Floats) -> Floats:
    """X = A·X·Aᵀ + terms, for one matrix or a stack."""
    if (total := stationary_covariance(A, terms)) is None:
        raise linear.Unsolved("the filter is not stable")
    return total
