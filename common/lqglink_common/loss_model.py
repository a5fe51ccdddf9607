"""Loss, independent or in bursts: a two-state (Gilbert) channel that steps once a sample."""

import math
from typing import NamedTuple


class LossModel(NamedTuple):
    """In each sample the channel keeps its state with the probability `memory`, and else is drawn
    afresh. With no memory, each packet is lost independently."""

    share: float = 0.0  # of the samples, in which the channel is bad
    memory: float = 0.0

    def lost_again(self, gap: float) -> float:
        """The probability that a packet is lost, `gap` samples after one that was."""
        return float(self.share + (1 - self.share) * self.memory**gap)

    def losses_in_a_row(self, rarity: float, gap: float) -> int:
        """The shortest run of lost packets that is as rare as this."""
        if not self.share:
            return 0
        again = self.lost_again(gap)
        return max(1, math.ceil(math.log(rarity * (again / self.share)) / math.log(again)))

    def dispersion(self, gap: float) -> float:
        """The variance of a count of lost packets, over that of independent ones."""
        return float((1 + self.memory**gap) / (1 - self.memory**gap))


NO_LOSS = LossModel()


def loss_model(share: float, burst_ms: float, dt: float | None) -> LossModel:
    """Even independent loss has outages of 1/(1 − share) samples. Shorter ones count as that."""
    if not (share and burst_ms and dt):
        return LossModel(float(share))
    return LossModel(float(share), max(0.0, 1 - 1000 * dt / burst_ms / (1 - share)))
