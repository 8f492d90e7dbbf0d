"""The distribution of N in units that have only a count, which their own counts inform.

Crews tend to calibrate where the fish are, so the calibration units' distribution is only a first
guess. A negative binomial regression of the other counts corrects it in three ways: in level, in
how it follows detection (through habitat), and in spread. Detection itself is left as it is.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from simbench import Floats, Ints

LOG_SIZE = 0.5, 1.0  # the mean and sd of what is assumed of the size, with nothing else to go on
_VAGUE_SCALE = 2.5
_DF = 3.0  # of the Student t priors on the corrections
_LEVEL_SCALE = 0.3  # the prior's scale is this, widened by the spread between units
_SLOPE_SCALE, _CURVE_SCALE, _LOG_SIZE_SCALE = 0.3, 0.05, 0.7
_MOST_DEPARTURE = 1.5  # in logs. A draw in which next to nothing is seen must not imply billions
_FLAT = 0.01  # of a predictor's sd


def corrected(
    count: Ints,
    seen: Floats,
    mean: Floats,
    size: Floats,
    rng: np.random.Generator,
    typical: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Draws of each unit's mean N, and of the size, given all of these units' counts.

    `seen`, the counts for each animal, and the first guess at the `mean` are shaped (units, draws).
    If `seen` varies much by chance, give it without that chance too, as `typical`.
    """
    typical = seen if typical is None else typical
    usual_seen = typical.mean(axis=1)
    # Only the centre of the first guess is kept. With few calibration units its draws can be wild.
    log_mean = np.log(mean).mean(axis=1)
    columns, scales = _predictors(usual_seen, log_mean, float(np.median(size)))
    noise = seen.var(axis=1) / usual_seen**2
    usual = np.exp(log_mean) * usual_seen
    regression = _Regression(count, usual, noise, columns, scales, np.log(size))
    best, covariance, weights = regression.solve()

    drawn = best[:, None] + np.linalg.cholesky(covariance) @ rng.standard_normal(
        (len(best), len(size))
    )
    # The counts fix N times detection. So in a draw with higher detection, the mean N is lower.
    departure = np.log(typical / usual_seen[:, None]).clip(-_MOST_DEPARTURE, _MOST_DEPARTURE)
    departure -= departure.mean(axis=1, keepdims=True)
    slopes = drawn[:-1] - covariance[:-1, :-1] @ ((columns.T * weights) @ departure)
    return np.exp((log_mean[:, None] + columns @ slopes).clip(-30, 30)), np.exp(
        drawn[-1].clip(-8, 12)
    )


def fitted_to_catches(
    catch: Ints, efficiency: Floats, columns: Floats, draws: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draws of the coefficients of log mean N, shaped (draws, columns), and of the size.

    Each `catch` is a known share of N. The columns are standardised, and can make a constant.
    """
    level = (catch.sum() + 0.5) / efficiency.sum()
    log_size = LOG_SIZE[0] + LOG_SIZE[1] * np.array([-1.0, 1.0])
    scales = np.full(columns.shape[1], _VAGUE_SCALE)
    regression = _Regression(catch, level * efficiency, 0 * efficiency, columns, scales, log_size)
    drawn = rng.multivariate_normal(*regression.solve()[:2], draws, method="cholesky")
    constant = np.linalg.lstsq(columns, np.ones(len(columns)))[0]
    return drawn[:, :-1] + np.log(level) * constant, np.exp(drawn[:, -1].clip(-8, 12))


def _predictors(seen: Floats, log_mean: Floats, size: float) -> tuple[Floats, Floats]:
    """The regression's columns, and the scales of their priors."""
    columns, scales = [np.ones(len(seen))], [np.sqrt(_LEVEL_SCALE**2 + 1 / size)]
    logit = special.logit((seen / max(1.0, 1.02 * seen.max())).clip(1e-4, 0.98))
    if logit.std() > _FLAT:
        centred = logit - logit.mean()
        columns += [centred, centred**2 - centred.var()]
        scales += [_SLOPE_SCALE, _CURVE_SCALE]
    if log_mean.std() > _FLAT:
        columns.append(log_mean - log_mean.mean())
        scales.append(_SLOPE_SCALE)
    return np.column_stack(columns), np.array(scales)


class _Regression:
    """Counts around `usual` times exp(columns @ slopes). The last parameter is the log size of N.

    The counts vary more than N does, by the relative variance of each unit's detection, `noise`.
    """

    def __init__(
        self,
        count: Ints,
        usual: Floats,
        noise: Floats,
        columns: Floats,
        scales: Floats,
        log_size: Floats,
    ) -> None:
        self._count, self._usual, self._noise, self._columns = count, usual, noise, columns
        self._centre = np.append(np.zeros(len(scales)), log_size.mean())
        self._scales = np.append(scales, np.hypot(_LOG_SIZE_SCALE, log_size.std()))

    def solve(self) -> tuple[Floats, Floats, Floats]:
        """The posterior's mode and covariance, and what each count says of its own log mean."""
        start = self._centre.copy()
        start[0] = np.log((self._count.sum() + 1) / (self._usual.sum() + 1))
        bounds = [(-20, 20)] * (len(start) - 1) + [(-8, 12)]
        best = optimize.minimize(self._loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
        mean, size = self._moments(best)
        weights = mean * size / (mean + size)
        nudge = np.append(np.zeros(len(best) - 1), 1e-3)
        bend = (self._loss(best + nudge)[1][-1] - self._loss(best - nudge)[1][-1]) / 2e-3
        prior = (_DF + 1) / (_DF * self._scales**2 + (best - self._centre) ** 2)
        precision = np.diag(prior)
        precision[:-1, :-1] += (self._columns.T * weights) @ self._columns
        precision[-1, -1] = max(bend, prior[-1])
        return best, np.linalg.inv(precision), weights

    def _moments(self, point: Floats) -> tuple[Floats, Floats]:
        mean = self._usual * np.exp((self._columns @ point[:-1]).clip(-30, 30))
        return mean, 1 / (np.exp(-point[-1]) * (1 + self._noise) + self._noise)

    def _loss(self, point: Floats) -> tuple[float, Floats]:
        """Minus the log posterior, and its gradient."""
        count, (mean, size) = self._count, self._moments(point)
        log_spread = np.log1p(mean / size)
        value = special.gammaln(count + size) - special.gammaln(size)
        value += count * np.log(mean / size) - (count + size) * log_spread
        by_log_mean = (count - mean) * size / (mean + size)
        by_size = special.digamma(count + size) - special.digamma(size) - log_spread
        by_size -= (count - mean) / (mean + size)
        by_log_size = by_size @ (size**2 * np.exp(-point[-1]) * (1 + self._noise))
        gradient = np.append(by_log_mean @ self._columns, by_log_size)
        apart = point - self._centre
        spread = _DF * self._scales**2 + apart**2
        loss = (_DF + 1) / 2 * np.log(spread).sum() - value.sum()
        return float(loss), (_DF + 1) * apart / spread - gradient
