"""What the sensor and a device's safety layer both know of readings: units, glitches and gaps."""

from lqglink_common.arrays import Floats, product
from lqglink_common.design import Design, Model, default_watchdog_seconds

MOST_REJECTIONS = 2  # in a row, since a real disturbance looks like a glitch at first

GATE_ADVICE = (
    "give None for a sample without a reading, or set outlier_gate in the problem, which also "
    "takes NaN for one"
)

_ASSUMED_DT = 0.01  # seconds, for a design that has none
_LEAST_BRIDGED = 2  # samples
_BRIDGED_SHARE = 0.2  # of the default watchdog's time


def bridged_samples(design: Design) -> int:
    """For how long after its last reading a sensor makes packets from its prediction.

    A controller cannot tell those from others, so its watchdog runs only once they stop.
    """
    samples = _BRIDGED_SHARE * default_watchdog_seconds(design) / sample_seconds(design.model)
    return max(_LEAST_BRIDGED, design.stride, round(samples))


def sample_seconds(model: Model) -> float:
    """What a sample without a reading counts for, since lockstep may outrun the clock."""
    return model.dt or _ASSUMED_DT


def deviation_of(model: Model, reading: Floats) -> Floats:
    """From a reading in the device's units to the model's x or y."""
    if model.operating_point is not None:
        reading = reading - model.operating_point
    return projected(model, reading)


def projected(model: Model, deviation: Floats) -> Floats:
    """Without the states that a device reads and the model leaves out."""
    if model.projection is None:
        return deviation
    return product(model.projection, deviation[:, None])[:, 0]
