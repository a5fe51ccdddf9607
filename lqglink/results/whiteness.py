"""Whether a filter's residuals are correlated in a way that no W or V explains.

Wrong noise colours them too. But whatever W and V are, the autocovariance at a lag of k samples is
C·Fᵏ⁻¹·A·M for some M, where F is the filter's own dynamics. Only what is left counts here.
"""

import math

import numpy as np

from lqglink.results.offsets import whitener
from lqglink.results.screening import FEWEST, Screened
from lqglink_common.covariances import residual_covariance
from lqglink_common.design import Design, Model
from lqglink_sensor.observer import new_observer

_LAGS = 24
_CLEAR = 8.0  # standard errors
_WORTH_SAYING = 0.2  # as a sum of squared correlations
_NEGLIGIBLE = 0.25  # of the model's variance


class Whiteness:
    def __init__(self, design: Design) -> None:
        self._design, self._count, outputs = design, 0, design.model.outputs
        self._products = np.zeros((_LAGS + 1, outputs, outputs))
        self._resolution = np.zeros(outputs)

    @np.errstate(all="ignore")
    def add(self, screened: Screened) -> None:
        residuals, is_usable = screened.residuals, screened.is_usable
        if (count := int(is_usable.sum())) < FEWEST:
            return
        centred = np.where(is_usable[:, None], residuals - residuals[is_usable].mean(0), 0.0)
        for lag in range(_LAGS + 1):
            end = len(centred) - lag
            pairs = max(FEWEST, int(np.sum(is_usable[lag:] & is_usable[:end])))
            self._products[lag] += centred[lag:].T @ centred[:end] * (count / pairs)
        self._count += count
        self._resolution = screened.resolution

    def is_coloured(self) -> bool:
        if not (self._count and np.isfinite(self._products).all()):
            return False
        model, gain = self._design.model, self._design.sensor_gain
        covariances, observer = self._products / self._count, new_observer(model, gain)
        # Colour does not count in noise that is far below the model's, or in an encoder's rounding.
        floor = (2 * self._resolution) ** 2 + 0.01 * np.diag(covariances[0])
        units = whitener(
            covariances[0] + _NEGLIGIBLE * residual_covariance(model, gain) + np.diag(floor)
        )
        correlations = (units @ covariances[1:] @ units.T).reshape(-1, len(units))
        # M has no rows for a state that is read exactly.
        error, effects = observer.A[:, 0 if model.C is not None else model.states :], []
        for _ in range(_LAGS):
            effects.append(units @ observer.C @ error)
            error = observer.A @ (error - observer.gain @ observer.C @ error)
        causes = np.vstack(effects)
        causes /= np.linalg.norm(causes, axis=0) + 1e-300
        left = correlations - causes @ np.linalg.lstsq(causes, correlations, 1e-8)[0]
        # Bartlett: correlated samples count for less.
        variance = (1 + 2 * np.sum(correlations**2) / len(units)) / self._count
        by_chance = variance * (left.size + _CLEAR * math.sqrt(2 * left.size))
        return bool(np.sum(left**2) > by_chance + _WORTH_SAYING)


def colour_advice(model: Model) -> str:
    readings = " Noise in the readings does that too, and needs V." * (model.C is None)
    return (
        "The innovation is not white, and more W will not mend that. Check A, B and dt, and look "
        f"for a delay, a vibration or a load that changes.{readings}"
    )
