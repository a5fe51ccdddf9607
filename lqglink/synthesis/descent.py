"""The best channel near a given one, by quasi-Newton steps on its rows.

Each step solves the filter's Riccati equation in full, so a slow mode takes no more steps than a
fast one. At the optimum, an error's price has no eigenvalue above 1, and is 1 along every row. So a
row with a lower price is idle, and a direction with a higher one needs a row.
"""

import math
from contextlib import suppress

import numpy as np

from lqglink.synthesis import linear
from lqglink.synthesis.whitened import Frame
from lqglink_common.arrays import Floats

_MEMORY, _MOST_STEPS = 30, 1000
_CLOSE = 3e-6  # in the prices
_ROUND_OFF = 1e-11  # of the merit, as a share of it
_REVIEW_PERIOD = 8  # steps
_FAINT_SHARE = 3e-4  # of the information, or of one half nat if that is less


def descend(frame: Frame, allowance: float, most_steps: int = _MOST_STEPS) -> tuple[Frame, float]:
    """Least information with log(distortion / allowance) = 0, and that constraint's multiplier."""
    descent = _Descent(frame, allowance)
    for step in range(1, most_steps + 1):
        is_done = not descent.step()
        if is_done or step % _REVIEW_PERIOD == 0:
            has_changed = descent.drop_rows() or descent.add_row()
            if is_done and not has_changed:
                break
    return descent.frame, descent.multiplier


def without_faint_rows(frame: Frame, multiplier: float) -> Frame:
    """The optimum may have rows that gain next to nothing, and a real code would pay for them."""
    best = frame
    with suppress(linear.Unsolved, np.linalg.LinAlgError):
        while len(frame.rows) > 1:
            _, sizes, directions = np.linalg.svd(frame.rows, full_matrices=False)
            fewer, _ = frame.with_rows((sizes[:, None] * directions)[:-1])
            loss = fewer.information + multiplier * math.log(fewer.distortion / best.distortion)
            if loss > best.information + _FAINT_SHARE * min(best.information, 1.0):
                break
            frame = fewer
    return frame


class _Descent:
    def __init__(self, frame: Frame, allowance: float) -> None:
        self.frame, self.multiplier, self._allowance = frame, 0.0, allowance
        self._penalty = self._residual = 0.0
        self._pairs: list[tuple[Floats, Floats]] = []  # steps, and how each changed the slope

    def _miss(self, frame: Frame) -> float:
        return math.log(frame.distortion / self._allowance)

    def _merit(self, frame: Frame) -> float:
        miss = self._miss(frame)
        return frame.information + self.multiplier * miss + self._penalty * miss**2

    def _slack(self, frame: Frame) -> Floats:
        """I less the price."""
        return np.eye(len(frame.kept)) - frame.prices[0] - self.multiplier * frame.prices[1]

    def step(self) -> bool:
        """False once there is no more to gain."""
        frame, miss = self.frame, self._miss(self.frame)
        rows = frame.rows
        slopes = np.array([rows - rows @ frame.prices[0], -rows @ frame.prices[1]])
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
        limit = self._merit(frame) + _ROUND_OFF * frame.information
        for _ in range(12):
            with suppress(linear.Unsolved, np.linalg.LinAlgError):
                following, turn = frame.with_rows(rows + move)
                if self._merit(following) <= limit:
                    self._remember(following, turn, move, slope)
                    return True
            move /= 3
        had_memory = bool(self._pairs)
        self._pairs.clear()
        return had_memory

    def _remember(self, following: Frame, turn: Floats, move: Floats, slope: Floats) -> None:
        back = np.linalg.inv(turn).T
        self._pairs = [(step @ turn, change @ back) for step, change in self._pairs[-_MEMORY:]]
        step, change = move @ turn, following.rows @ self._slack(following) - slope @ back
        if np.vdot(step, change) > 1e-6 * np.linalg.norm(step) * np.linalg.norm(change):
            self._pairs.append((step, change))
        self.frame = following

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
        frame = self.frame
        _, sizes, directions = np.linalg.svd(frame.rows, full_matrices=False)
        slack = np.sum(directions @ self._slack(frame) * directions, axis=1)
        shares = (sizes / sizes[0]) ** 2
        is_idle = (shares < 1e-2 * slack) & (slack > 3 * self._residual)
        if is_idle.any():
            with suppress(linear.Unsolved, np.linalg.LinAlgError):
                fewer, _ = frame.with_rows((sizes[:, None] * directions)[~is_idle])
                if self._merit(fewer) <= self._merit(frame) + _ROUND_OFF * frame.information:
                    self.frame, self._pairs = fewer, []
                    return True
        return False

    def add_row(self) -> bool:
        frame = self.frame
        slacks, directions = np.linalg.eigh(self._slack(frame))
        if slacks[0] > -max(10 * self._residual, 1e-4):
            return False
        size = 0.3 * np.linalg.norm(frame.rows) * math.sqrt(min(1.0, -slacks[0]))
        for _ in range(10):
            with suppress(linear.Unsolved, np.linalg.LinAlgError):
                rows = np.vstack([frame.rows, size * directions[:, 0]])
                more, _ = frame.with_rows(linear.narrowed(rows.T).T)
                if self._merit(more) < self._merit(frame) - 10 * _ROUND_OFF * frame.information:
                    self.frame, self._pairs = more, []
                    return True
            size /= 5
        return False
