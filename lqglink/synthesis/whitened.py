"""A channel and its filter, in coordinates where the filter's error P is the identity.

There every term is of order one, at any rate and in any units, and a step on the channel is about
as good in one direction as in another. Information is in half nats: log det P₊ − log det P.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqglink.synthesis import linear
from lqglink_common.arrays import Floats
from lqglink_common.covariances import stationary_covariance

_LEAST_ERROR = 1e-9  # as a share of the greatest: below it, a direction is round-off
_NEWTON_STEPS = 60
_SETTLED = 1e-7  # Newton's next step would be about the square of this.


@dataclass(frozen=True, eq=False)
class Frame:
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

    def with_rows(self, rows: Floats) -> tuple["Frame", Floats]:
        """Another channel's frame, and the matrix that takes rows from this frame to that."""
        precision, prior = self.settled(rows.T @ rows)
        shrink = np.linalg.cholesky(precision).T
        turn, left = np.linalg.inv(shrink), np.linalg.inv(np.linalg.cholesky(prior))
        moved, noise, kept = left @ self.moved @ turn, left @ self.noise, left @ self.kept @ turn
        weight, ways = turn.T @ self.weight, (shrink @ self.inward, self.outward @ turn)
        return Frame(moved, noise, kept, rows @ turn, weight, *ways), turn


def frame_of(A: Floats, noise_root: Floats, weight_root: Floats, rows: Floats) -> Frame:
    """For a channel with unit noise. Directions that never hold an error are left out."""
    _, prior = linear.kalman(A, rows, noise_root, np.eye(len(rows)))
    directions, sizes, _ = np.linalg.svd(prior, full_matrices=False)
    live = sizes > _LEAST_ERROR * sizes[0]
    outward, inward = directions[:, live] * sizes[live], (directions[:, live] / sizes[live]).T
    _, strengths, turn = np.linalg.svd(rows @ outward)
    kept = np.ones(len(turn))
    kept[: len(strengths)] = 1 / np.hypot(1, strengths)
    outward, inward = outward @ turn.T * kept, turn @ inward
    parts = inward @ A @ outward, inward @ noise_root, np.diag(kept), rows @ outward
    rough = Frame(*parts, outward.T @ weight_root, inward / kept[:, None], outward)
    return rough.with_rows(rough.rows)[0]


def _summed(A: Floats, terms: Floats) -> Floats:
    """X = A·X·Aᵀ + terms, for one matrix or a stack."""
    if (total := stationary_covariance(A, terms)) is None:
        raise linear.Unsolved("the filter is not stable")
    return total
