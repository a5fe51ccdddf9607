"""The bursts of lost packets that a run saw, and the two-state channel that fits them."""

from collections import deque
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lqglink.results.replay import Block
from lqglink_common.arrays import Floats, Ints
from lqglink_common.design import MAX_INTERVAL, Design, is_too_lossy, is_well_past
from lqglink_common.packets import PacketFate

_LATEST = 2 * MAX_INTERVAL  # samples; a packet that is later than this counts as lost
_FEWEST = 5  # bursts, to fit a channel to
_EVIDENCE = 8.0  # in the log-likelihood. Chance gives that much once in 30,000 runs.
_CLEARLY_LONGER = 1.3

_SHARES = 1 / (1 + np.geomspace(1e-3, 1e7, 1000))
_LENGTHS = np.geomspace(1, 1e4, 1000)  # samples
_GRID, _ZOOMS = np.mgrid[-1:1:17j, -1:1:17j].reshape(2, -1).T, 10

Flags = NDArray[np.bool]


class Fit(NamedTuple):
    share: float
    samples: float  # the mean outage


class Bursts:
    """A burst lasts from a lost packet to the next that comes, however late that is.

    It is shown the sensor's rows before the controller's for the same samples.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self._count = self._samples = self._longest = 0
        # Pairs of packets in a row: by the first one's loss, the second one's, and their gap.
        self._pairs = np.zeros((2, 2, MAX_INTERVAL + 1), np.int64)
        # The samples of packets whose fate is open, and which of them are not known to have come.
        self._due: deque[tuple[Ints, Flags]] = deque()
        self._came: Ints = np.zeros(0, np.int64)  # the samples of those that have come since
        self._last: Ints = np.zeros(0, np.int64)  # the newest settled packet's sample, if any
        self._lost_since: int | None = None
        self._reached = -1

    def add_sensor(self, rows: Block) -> None:
        if self._design.heartbeat:  # Only the sensor knows which samples had an event.
            due = rows["sample"][rows["bytes"] > 0]
            self._due.append((due, np.ones(len(due), bool)))

    def add_controller(self, rows: Block) -> None:
        samples, status = rows["sample"], rows["status"]
        is_used, has_come = status == PacketFate.USED, status >= PacketFate.LATE
        if self._design.heartbeat:
            has_come |= is_used
        else:
            is_due = is_used | (status == PacketFate.MISSING)
            self._due.append((samples[is_due], ~is_used[is_due]))
        self._came = np.append(self._came, samples[has_come])
        self._reached = int(samples.max(initial=self._reached))
        self._settle(self._reached - _LATEST)
        vars(self).pop("fit", None)

    def figures(self, is_known: bool) -> dict[str, Any]:
        """For a `Result`, once all rows are in."""
        self._settle(self._reached)
        period = 1000 * (self._design.model.dt or 0.0)
        has_lengths = is_known and self._count and period
        is_bursty = has_lengths and self.are_longer_than(1.0)
        return {
            "bursts": self._count if is_known else None,
            "mean_burst_ms": period * self._samples / self._count if has_lengths else None,
            "longest_burst_ms": period * self._longest if has_lengths else None,
            "fitted_burst_ms": period * self.fit.samples if is_bursty else None,
        }

    def are_longer_than(self, samples: float) -> bool:
        """Whether the outages are clearly longer than this on average, and than chance gives."""
        self._settle(self._reached)
        if self._count < _FEWEST:
            return False
        share, fitted = self.fit
        evidence = self._likelihood(share, fitted) - self._likelihood(_SHARES, samples).max()
        is_longer = fitted > _CLEARLY_LONGER * max(samples, 1 / (1 - share))
        return is_longer and bool(evidence > _EVIDENCE)

    def excess_loss(self, lost: int, packets: int) -> float | None:
        """The loss to design for, if it was well past the design's."""
        design = self._design
        if not is_too_lossy(design, lost, packets):
            return None
        self._settle(self._reached)
        if not (design.heartbeat and design.loss_model.memory and self._count):
            return lost / packets
        # A lost event brings on more, so outages take more of the packets than of the time.
        evidence = self._likelihood(*self.fit) - self._likelihood(design.loss, _LENGTHS).max()
        is_past = is_well_past(self.fit.share * self._reached, self._reached, design.loss)
        return self.fit.share if is_past and evidence > _EVIDENCE else None

    @cached_property
    def fit(self) -> Fit:
        """By maximum likelihood, since packets see the channel only now and then."""
        centre, reach = np.log([1e-2, 1e2]), np.log([1e5, 1e2])  # of the odds, and of the length
        for _ in range(_ZOOMS):
            odds, samples = np.exp(centre + reach * _GRID).T
            best = np.argmax(self._likelihood(odds / (1 + odds), samples))
            centre, reach = centre + reach * _GRID[best], reach / 2
        return Fit(float(odds[best] / (1 + odds[best])), max(1.0, float(samples[best])))

    def _likelihood(self, share: Floats | float, samples: Floats | float) -> Floats:
        """Its logarithm, for each of many shares or many mean outages."""
        was_lost, is_lost, gaps = np.nonzero(self._pairs)
        share, samples = np.reshape(share, (-1, 1)), np.reshape(samples, (-1, 1))
        memory = np.maximum(0.0, 1 - 1 / samples / (1 - share))
        chance = share + (was_lost - share) * memory**gaps
        counts = self._pairs[was_lost, is_lost, gaps]
        return np.asarray(np.log(np.where(is_lost, chance, 1 - chance)) @ counts)

    def _settle(self, last: int) -> None:
        while self._due:
            due, is_lost = self._due.popleft()
            end = np.searchsorted(due, last, "right")
            is_lost[is_lost] = np.isin(due[is_lost], self._came, invert=True)
            self._add(due[:end], is_lost[:end])
            if end < len(due):
                self._due.appendleft((due[end:], is_lost[end:]))
                break
        self._came = self._came[self._came > last]

    def _add(self, due: Ints, is_lost: Flags) -> None:
        if len(self._last):
            due, is_lost = (
                np.append(self._last, due),
                np.append(self._lost_since is not None, is_lost),
            )
        elif is_lost.all():
            return
        else:  # What was lost before the first that came may have gone to no controller.
            due, is_lost = due[is_lost.argmin() :], is_lost[is_lost.argmin() :]
        self._count_pairs(due, is_lost)
        edges = due[1:][is_lost[1:] != is_lost[:-1]]
        if self._lost_since is not None:
            edges = np.append(self._lost_since, edges)
        lengths = np.diff(edges)[::2]
        self._count, self._samples = self._count + len(lengths), self._samples + int(lengths.sum())
        self._longest = int(lengths.max(initial=self._longest))
        self._last, self._lost_since = due[-1:], int(edges[-1]) if len(edges) % 2 else None

    def _count_pairs(self, due: Ints, is_lost: Flags) -> None:
        for first, second in np.ndindex(2, 2):
            is_pair = (is_lost[:-1] == bool(first)) & (is_lost[1:] == bool(second))
            counts = self._pairs[first, second]
            if self._design.heartbeat:  # A gap of 0 is a packet that was sent again.
                gaps = np.diff(due)[is_pair].clip(0, MAX_INTERVAL)
                counts[1:] += np.bincount(gaps, minlength=len(counts))[1:]
            else:
                counts[self._design.stride] += np.count_nonzero(is_pair)


def burst_check(bursts: Bursts, design: Design) -> list[str]:
    period = 1000 * (design.model.dt or 0.0)
    if not (period and bursts.are_longer_than(max(1.0, design.burst_ms / period))):
        return []
    allowed = f"{design.burst_ms:g} ms" if design.burst_ms else "no bursts"
    share, ms = bursts.fit.share, float(f"{period * bursts.fit.samples:.2g}")
    return [
        f"The link lost packets in outages of about {ms:g} ms on average, and the design allows "
        f"for {allowed}. If that is usual, design with --loss {share:.2g} --burst {ms:g}."
    ]
