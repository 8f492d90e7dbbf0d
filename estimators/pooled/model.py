"""The pooled model: its data, its priors and the layout of its parameters.

N ~ Poisson(L)                   L ~ Gamma(mean mu, shape k)
logit p1, logit p2 = level + sd_unit u1 +- sd_pass u2 (+ time, for p2)
c = 1 - (1 - p2)^exp(behaviour)
count ~ Binomial(N, psi) + Poisson(L psi double)
logit psi = the detection formula + sd_count u3

If fish differ, each adds its own Normal(0, fish_sd) effect to both logits of capture.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from simbench import Bools, DoubleSample, Floats, Ints, inference

# The leading parameters. Those from SD_UNIT on, and the groups' sds after them, are positive.
LEVEL, FISH_SD, BEHAVIOUR, TIME, SD_UNIT, SD_PASS, SD_COUNT, DOUBLE, GROUP_SDS = range(9)
SHIFT_SCALE = 0.05  # of the Cauchy prior on behaviour or time: probably small, possibly not
SOFTNESS = 0.03  # a positive parameter is this times the softplus of what the sampler moves
DOUBLE_TAPER = 0.5  # the sd of a normal that thins the far tail of the prior on double
LOG_SIZE = 0.5, 1.5
_LOGIT_SD, _SD_SCALE = 1.6, 1.0
_FAULT_SCALES = 0.1, 0.015  # of the half-Cauchy priors on sd_count and double
# Detection's slopes share one Student t. Under separate wide priors, their number alone would push
# psi up and N down.
SLOPE_DF, _SLOPE_SCALE = 3.0, 0.5
_LOG_MEAN, _ABUNDANCE_SLOPE_SD = (3.0, 2.5), 1.0


class Model(NamedTuple):
    """The fitted units, in the form that compiled code can read.

    The parameters are the leading ones, the coefficients of detection and of abundance, the
    standard normal effects of groups, and three such effects for each unit. `prior_mean` and
    `prior_scale` cover all but the last.
    """

    histories: Ints
    counts: Ints
    detection: Floats  # (columns, units)
    detection_offset: Floats
    abundance: Floats
    abundance_offset: Floats
    effect: Ints  # (units, groupings): places among the parameters
    prior_mean: Floats
    prior_scale: Floats
    slopes: Ints  # the places of detection's slopes
    has_shift: Floats  # 1 or 0, for behaviour and for time
    is_conditional: bool  # on each unit having a recapture
    log_factorial: Floats
    calibrated: int  # the units that come first. Any others have only a count
    fish_differ: bool

    @classmethod
    def of(
        cls,
        data: DoubleSample,
        detection: inference.Design,
        abundance: inference.Design,
        shift: str,
        is_conditional: bool,
        fish_sd: tuple[float, float] | None = None,
    ) -> Model:
        """The designs are standardised, and the units are those that they were `fitted` to.

        `fish_sd` is the mean and sd of that parameter's prior.
        """
        is_extra = detection.fitted & ~data.train
        units = np.append(np.flatnonzero(data.train), np.flatnonzero(is_extra))
        histories = np.pad(data.histories, ((0, is_extra.sum()), (0, 0)))
        levels = [codes[units] for codes in detection.groups.values()]
        sizes = [int(codes.max()) + 1 for codes in levels]
        is_level = _is_level(abundance)
        leading = [_LOGIT_SD, fish_sd[1] if fish_sd else 1.0, SHIFT_SCALE, SHIFT_SCALE]
        leading += [_SD_SCALE, _SD_SCALE, *_FAULT_SCALES]
        scale = leading + [_SD_SCALE] * len(sizes)
        is_slope = np.append(np.zeros(len(scale), dtype=bool), ~_is_level(detection))
        scale += np.where(_is_level(detection), _LOGIT_SD, _SLOPE_SCALE).tolist()
        mean = np.append(
            np.zeros(len(scale)), is_level * (_LOG_MEAN[0] - abundance.offset[units].mean())
        )
        mean[FISH_SD] = fish_sd[0] if fish_sd else 0.0
        scale += np.where(is_level, _LOG_MEAN[1], _ABUNDANCE_SLOPE_SD).tolist()
        starts = len(scale) + np.cumsum([0, *sizes], dtype=np.int64)[:-1]
        effect = np.array(levels, dtype=np.int64).reshape(-1, len(units)).T + starts
        most = int(max(data.count[units].max(), data.histories.sum(axis=1).max()))
        return cls(
            np.ascontiguousarray(histories),
            data.count[units],
            np.ascontiguousarray(detection.matrix[units].T),
            detection.offset[units],
            np.ascontiguousarray(abundance.matrix[units].T),
            abundance.offset[units],
            np.ascontiguousarray(effect),
            np.append(mean, np.zeros(sum(sizes))),
            np.append(scale, np.ones(sum(sizes))),
            np.flatnonzero(is_slope),
            np.array([shift == "behaviour", shift == "time"], dtype=float),
            is_conditional,
            special.gammaln(np.arange(most + 2) + 1.0),
            len(data.histories),
            fish_sd is not None,
        )

    @property
    def beta(self) -> slice:
        first = GROUP_SDS + self.effect.shape[1]
        return slice(first, first + len(self.detection))

    @property
    def gamma(self) -> slice:
        return slice(self.beta.stop, self.beta.stop + len(self.abundance))

    def values(self, points: Floats) -> Floats:
        """Shared parameters, shaped (..., parameters), on their own scales."""
        values, positive = points.copy(), slice(SD_UNIT, self.beta.start)
        values[..., positive] = SOFTNESS * np.logaddexp(0, points[..., positive])
        values[..., BEHAVIOUR : TIME + 1] *= self.has_shift
        values[..., FISH_SD] = abs(values[..., FISH_SD]) * self.fish_differ
        return values


def _is_level(design: inference.Design) -> Bools:
    """The intercept, or without one the columns of 0 and 1, which are then means."""
    names = np.array([*design.names, *[""] * (design.matrix.shape[1] - len(design.names))])
    is_binary = np.isin(design.matrix, (0, 1)).all(axis=0)
    return np.asarray(names == "Intercept" if "Intercept" in names else is_binary)
