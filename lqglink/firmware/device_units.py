"""What it means for firmware to work in the device's units, and not in deviations."""

import numpy as np

from lqglink_common.arrays import Floats
from lqglink_common.design import Design, Model
from lqglink_sensor.observer import gap_tables

FLOAT_EPSILON = float(np.finfo(np.float32).eps)


def reading_of(model: Model, measurement: Floats) -> Floats:
    """What a device would read for the model's x or y, with any state that is left out at rest."""
    if model.projection is not None:
        measurement = np.linalg.pinv(model.projection) @ measurement
    return measurement if model.operating_point is None else measurement + model.operating_point


def reading_resolution(model: Model) -> Floats:
    """At most the gap between two floats at the operating point, for each of the model's x or y."""
    if model.operating_point is None:
        return np.zeros(model.outputs)
    gaps = FLOAT_EPSILON * abs(model.operating_point)
    return gaps if model.projection is None else abs(model.projection) @ gaps


def operating_point_excess(design: Design) -> float:
    """Roughly the cost of rounding readings and inputs to floats, from the next input alone."""
    model, gain = design.model, gap_tables(design.model, design.sensor_gain).gains[0]
    errors = design.K @ design.filter_gain @ design.channel @ gain * reading_resolution(model)
    if model.operating_input is not None:
        errors = np.hstack([errors, np.diag(FLOAT_EPSILON * model.operating_input)])
    return float(np.trace(errors.T @ design.G @ errors)) / 12


def safe_input_advice(model: Model) -> list[str]:
    """Zero means "off" on most devices, but one that cannot take it needs another safe input."""
    least, most = model.input_range
    offset = 0.0 if model.operating_input is None else model.operating_input
    advice = (
        "While the loop is not under control, the controller's link gives an input of 0, which "
        "lies outside the problem's limits; apply your own safe input when its step returns false."
    )
    return [advice] * bool(((least > -offset) | (most < -offset)).any())
