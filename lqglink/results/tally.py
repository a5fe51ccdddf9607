"""Running totals over the rows of a run, whether they come from records or from a simulation."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqglink.results.bursts import Bursts
from lqglink.results.costs import RecordMeter, Tracking, tracked_values
from lqglink.results.history import Rows
from lqglink.results.innovations import Innovations
from lqglink.results.loss_of_control import Control
from lqglink.results.replay import Block, Blocks
from lqglink.results.residuals import Residuals
from lqglink.results.statistics import Average, Durations
from lqglink_common.arrays import Floats
from lqglink_common.coders.registry import coder_class
from lqglink_common.design import TRIP_PROBABILITY, Design
from lqglink_common.disturbances import augmented
from lqglink_common.divergence import Divergence
from lqglink_common.packets import PacketFate
from lqglink_common.records.format import InputSource, RunInfo
from lqglink_common.records.reader import Event
from lqglink_common.reference_tracking import is_at_a_limit

# Prediction bridges a lost packet or two. From the third in a row, the loop counts as open.
_BRIDGED_SILENCES = 3
_RARITY = 0.01  # A design for loss also bridges any run of losses that is more common than this.


class Packets:
    """Totals over the rows that hold a packet."""

    def __init__(self) -> None:
        self.lengths: Counter[int] = Counter()  # how many had a codeword of their own this long
        self.sizes: Counter[int] = Counter()  # likewise, in whole bytes
        self.bits = self.repeat_bits = 0

    @property
    def count(self) -> int:
        return self.sizes.total()

    def add(self, rows: Block) -> None:
        self.lengths.update(_counts(rows["bits"] - rows["repeat_bits"]))
        self.sizes.update(_counts(rows["bytes"]))
        self.bits += int(rows["bits"].sum())
        self.repeat_bits += int(rows["repeat_bits"].sum())


class Tally:
    def __init__(self, design: Design, info: RunInfo, is_joined: bool = False) -> None:
        """`is_joined` means that there was no plant node, and its rows come from the other two."""
        self.design, self.info, self.is_joined = design, info, is_joined
        self.samples: Counter[str] = Counter()  # by role
        self.cost, self.estimated_cost, self.excess = Average(), Average(), Average()
        self.control = Control(design, info)
        self.innovations, self.residuals = Innovations(design), Residuals(design, info)
        self.bits = Average(drifts=coder_class(design.coder.name).keeps_state)
        self.latency, self.overdue, self.jitter = Durations(), Durations(), Durations()
        self.read_time, self.apply_time = Durations(), Durations()
        self.divergence = Divergence(design, info.set_point, info.noise_scale)
        self.sent, self.used = Packets(), Packets()  # by the sensor, and by the controller
        self.bursts = Bursts(design)
        self.lateness: Counter[int] = Counter()  # how many packets were so many samples late
        self.start_check: dict[str, float] = {}
        self.missing_packets = self.late_packets = self.late_inputs = self.skipped_samples = 0
        self.used_late = 0
        self._without_input = 0
        self.stuck_readings = StuckReadings()
        self._open_loop = OpenLoopSamples(design)
        self._late_samples = [np.zeros(0, np.int64)]
        self.loop_seconds = 0.0
        self.counts: dict[str, Counter[str]] = {}  # by role
        self.link_totals: dict[str, Counter[str]] = {}  # by role
        self.events: list[Event] = []
        self._last_sensor_sample = -1
        self.saturated_samples = 0
        self._costs = RecordMeter(design, info)
        self.tracking = Tracking(design, info.set_point) if design.model.track else None

    @property
    def missed_deadlines(self) -> int:
        """The samples whose packet or input was late. One that had both counts once."""
        return len(np.unique(np.concatenate(self._late_samples)))

    @property
    def lost_packets(self) -> int | None:
        if not self.samples["controller"]:
            return None
        if self.samples["sensor"]:
            return max(0, self.sent.count - self.used.count)
        # With events, the controller cannot tell a loss from silence.
        return None if self.design.heartbeat else max(0, self.missing_packets)

    @property
    def open_samples(self) -> dict[str, int]:
        """As each role saw it: samples without a fresh input, or without a packet for too long."""
        return {"plant": self._without_input, "controller": self._open_loop.open_samples}

    def add(self, role: str, rows: Block) -> None:
        adders = {"plant": self._plant, "sensor": self._sensor, "controller": self._controller}
        adders[role](rows)

    def add_simulated(self, blocks: Blocks) -> Blocks:
        """Add every role's rows, up to where the loop runs away. Returns those."""
        model, rows = self.design.model, blocks["plant"]
        # An emulator's offset never changes, so the replay goes on only if the costs need it.
        if self.residuals.has_enough and augmented(model).C is None:
            costs = self._costs.meter.costs(rows)
        else:
            self.residuals.add(rows, replayed := self._costs.replay.over(rows))
            costs = self._costs.meter.costs(rows, replayed.estimates)
        self._count_saturated(rows)
        kept = self.divergence.add(blocks["plant"]["sample"], costs[0])
        if self.divergence.runaway:
            last = blocks["plant"]["sample"][kept - 1]
            blocks = {
                role: {name: values[rows["sample"] <= last] for name, values in rows.items()}
                for role, rows in blocks.items()
            }
        self.samples["plant"] += kept
        self._add_costs(blocks["plant"], blocks["plant"]["state"], costs[:, :kept], slice(None))
        self._sensor(blocks["sensor"])
        self._controller(blocks["controller"])
        return blocks

    def _plant(self, rows: Block) -> None:
        self.samples["plant"] += len(rows["sample"])
        unfresh = (rows["status"] != InputSource.FRESH) & (rows["status"] != InputSource.UNKNOWN)
        self._without_input += int(np.count_nonzero(unfresh))
        # A device is not read in a skipped sample, and with no plant node either may be missing.
        states, costs, measured, replayed = self._costs.over(rows)
        has_input = ~np.isnan(rows["input"][:, 0])
        self.residuals.add(rows, replayed)
        self._count_saturated(rows)
        self._add_costs(rows, states, costs, measured & has_input)
        if self.info.state_known and has_input.all():
            sizes = costs[0, measured]
        else:
            # An input that counters a disturbance costs nothing.
            counts = has_input[:, None] & (self.design.model.load is None)
            inputs = np.where(counts, rows["input"], 0.0)
            sizes = self.divergence.costs_of_readings(rows["state"], inputs)[measured]
        self.divergence.add(rows["sample"][measured], sizes)
        if not self.info.follows_model:
            self.stuck_readings.add(rows["state"][measured])
        if not self.info.simulated:
            self.latency.add(rows["latency"])
            self.read_time.add(rows["read_time"])
            self.apply_time.add(rows["apply_time"])
        if self.info.realtime:
            self.jitter.add(rows["jitter"])
            self.overdue.add(rows["overdue"])
            is_late = is_input_late(rows["status"], rows["latency"], self.is_joined)
            self._late_samples.append(rows["sample"][is_late])
            self.late_inputs += len(self._late_samples[-1])
            self.skipped_samples += int(np.count_nonzero(rows["status"] == InputSource.SKIPPED))

    def _count_saturated(self, rows: Block) -> None:
        if self.design.model.has_limits:
            is_saturated = is_at_a_limit(rows["input"], *self.design.model.input_range)
            self.saturated_samples += int(np.count_nonzero(is_saturated))

    def _add_costs(
        self, rows: Block, states: Floats, costs: Floats, whole: NDArray[np.bool] | slice
    ) -> None:
        """`states` and `costs` are of the estimate where the state is not known."""
        model, is_known = self.design.model, self.info.state_known
        (self.cost if is_known else self.estimated_cost).add(costs[0, whole])
        if self.info.follows_model:
            self.excess.add(costs[1, whole])
        readings = rows["output" if is_known and model.C is not None else "state"]
        samples, tracked, steps = rows["sample"], states[:, :0], np.zeros(len(states))
        if self.tracking:
            tracked = tracked_values(model, is_known, states, readings)
            steps = self.tracking.add(samples, tracked, costs[0], whole)
        every = Rows(samples, costs[0], steps, states, tracked, readings, rows["input"])
        self.control.add(every[whole])

    def _sensor(self, rows: Block) -> None:
        # A packet that is sent again has a second row.
        steps = np.diff(rows["sample"], prepend=self._last_sensor_sample)
        self.samples["sensor"] += int(np.count_nonzero(steps))
        self._last_sensor_sample = int(rows["sample"][-1])
        self.bits.add(rows["bits"])
        self.innovations.add(rows)
        self.sent.add(rows)
        self.bursts.add_sensor(rows)

    def _controller(self, rows: Block) -> None:
        status = rows["status"]
        late = rows["sample"][status >= PacketFate.LATE]
        self.samples["controller"] += len(status) - len(late)
        arrivals = np.flatnonzero((status == PacketFate.USED) | (status == PacketFate.LATE))
        if len(late):  # Their rows are no samples.
            arrivals -= np.cumsum(status >= PacketFate.LATE)[arrivals]
        self._open_loop.add(arrivals, len(status) - len(late))
        if len(late) and (self.info.realtime or self.info.simulated):
            if self.info.realtime:
                self._late_samples.append(late + self.design.delay_samples)
            if self.is_joined:
                self.latency.add(rows["latency"][status >= PacketFate.LATE])
            self.late_packets += len(late)
            reached = np.maximum.accumulate(rows["sample"])[status >= PacketFate.LATE]
            self.lateness.update(_counts(reached - late + 1))
        self.missing_packets += int(np.count_nonzero(status == PacketFate.MISSING))
        used_late = int(np.count_nonzero(status == PacketFate.LATE)) if len(late) else 0
        self.missing_packets -= used_late
        self.used_late += used_late
        self.used.add(rows)
        self.bursts.add_controller(rows)


def is_input_late(source: NDArray[Any], latency: NDArray[Any], is_joined: bool) -> NDArray[np.bool]:
    if is_joined:  # There an input needs no packet, and so has no latency of its own.
        return source == InputSource.SKIPPED
    return (source != InputSource.FRESH) & np.isnan(latency)


def _counts(values: NDArray[Any]) -> dict[int, int]:
    """Of each value above 0."""
    counts = np.bincount(values)
    return {int(length): int(counts[length]) for length in np.flatnonzero(counts) if length}


class OpenLoopSamples:
    """Counts the samples at the controller that follow too long a run without a packet."""

    def __init__(self, design: Design) -> None:
        self.open_samples = 0
        # Most of the cost of bursts is in their rare long ones, which the design has allowed for.
        rarity, gap = TRIP_PROBABILITY if design.burst_ms else _RARITY, design.longest_gap
        self._bridged = max(_BRIDGED_SILENCES, design.loss_model.losses_in_a_row(rarity, gap)) * gap
        self._running = 0  # the samples so far of the stretch that began with the last packet

    def add(self, arrivals: NDArray[Any], samples: int) -> None:
        """`arrivals` says which of the next `samples` samples saw a packet, late ones included."""
        stretches = np.diff(arrivals, prepend=-self._running, append=samples)
        counted = max(0.0, self._running - self._bridged)
        self.open_samples += int(np.maximum(stretches - self._bridged, 0).sum() - counted)
        self._running = int(stretches[-1])


class StuckReadings:
    """For how many of the last samples a device has given the very same reading."""

    def __init__(self) -> None:
        self.samples = 0
        self.longest_before = 0  # of the earlier stretches of equal readings
        self._last: Floats = np.zeros(0)

    def add(self, readings: Floats) -> None:
        if len(readings):
            is_new = np.append(
                not np.array_equal(readings[0], self._last),
                (readings[1:] != readings[:-1]).any(axis=1),
            )
            stretches = np.diff(np.flatnonzero(is_new), prepend=-self.samples, append=len(readings))
            self.longest_before = int(stretches[:-1].max(initial=self.longest_before))
            self.samples, self._last = int(stretches[-1]), readings[-1]
