"""The pooled model: its data, its priors and the layout of its parameters.

N ~ Poisson(L)                   L ~ Gamma(mean mu, shape k)
logit p1, logit p2 = level + the capture formula + sd_unit u1 +- sd_pass u2 (+ time, for p2)
c = 1 - (1 - p2)^exp(behaviour)
count ~ Binomial(N, psi) + Poisson(L psi double)
logit psi = the detection formula + sd_count u3

If fish differ, each adds its own Normal(0, fish_sd) effect to both logits of capture.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from simbench import DoubleSample, Floats, Ints

from .formulas import Regressions

# The leading parameters. Those from SD_UNIT on, and the groups' sds after them, are positive.
LEVEL, FISH_SD, BEHAVIOUR, TIME, SD_UNIT, SD_PASS, SD_COUNT, DOUBLE, GROUP_SDS = range(9)
TWICE, FIRST, SECOND, CAUGHT, COUNT = range(5)  # the rows of `Model.tallies`
SHIFT_SCALE = 0.05  # of the Cauchy prior on behaviour or time: probably small, possibly not
SOFTNESS = 0.03  # a positive parameter is this times the softplus of what the sampler moves
DOUBLE_TAPER = 0.5  # the sd of a normal that thins the far tail of the prior on double
LOG_SIZE = 0.5, 1.5
_LOGIT_SD, _SD_SCALE = 1.6, 1.0
_FAULT_SCALES = 0.1, 0.015  # of the half-Cauchy priors on sd_count and double
# Detection's slopes share one Student t. Under separate wide priors, their number alone would push
# psi up and N down.
SLOPE_DF, _SLOPE_SCALE = 3.0, 0.5
_HABITAT_SCALE = 0.1  # of the Student t priors on what those covariates do to abundance and capture
FAMILIES, _NORMAL = 3, -1
_OF_DETECTION, _OF_ABUNDANCE, _OF_CAPTURE = range(FAMILIES)
_LOG_MEAN, _ABUNDANCE_SLOPE_SD = (3.0, 2.5), 1.0


class Model(NamedTuple):
    """The fitted units, in the form that compiled code can read.

    The parameters are the leading ones, the coefficients of the three regressions, the
    standard normal effects of groups, and then every unit's u1, every u2 and every u3.
    `prior_mean` and `prior_scale` cover all but those three.
    """

    histories: Ints
    counts: Ints
    tallies: Floats  # the same in rows: the three histories, their total and the count
    detection: Floats  # (columns, units)
    detection_offset: Floats
    abundance: Floats
    abundance_offset: Floats
    capture: Floats  # centred, with no intercept
    effect: Ints  # (units, groupings): places among the parameters
    prior_mean: Floats
    prior_scale: Floats
    family: Ints  # of slopes that share one Student t, or -1
    has_shift: Floats  # 1 or 0, for behaviour and for time
    is_conditional: bool  # on each unit having a recapture
    log_factorial: Floats
    calibrated: int  # the units that come first. Any others have only a count
    fish_differ: bool

    @classmethod
    def of(
        cls,
        data: DoubleSample,
        regressions: Regressions,
        shift: str,
        is_conditional: bool,
        fish_sd: tuple[float, float] | None = None,
    ) -> Model:
        """For the units that the regressions are fitted to. `fish_sd` is a prior's mean and sd."""
        detection, abundance = regressions.detection.design, regressions.abundance.design
        is_extra = detection.fitted & ~data.train
        units = np.append(np.flatnonzero(data.train), np.flatnonzero(is_extra))
        columns, capture = regressions.abundance_columns, regressions.capture.centred(data.train)
        levels = [codes[units] for codes in detection.groups.values()]
        sizes = [int(codes.max()) + 1 for codes in levels]

        means, scales, families = list[float](), list[float](), list[int]()

        def add(mean: float, scale: float, family: int = _NORMAL, times: int = 1) -> None:
            means.extend([mean] * times)
            scales.extend([scale] * times)
            families.extend([family] * times)

        add(0, _LOGIT_SD)
        add(*(fish_sd or (0.0, 1.0)))
        add(0, SHIFT_SCALE, times=2)
        for scale in (_SD_SCALE, _SD_SCALE, *_FAULT_SCALES, *[_SD_SCALE] * len(sizes)):
            add(0, scale)
        for is_level in regressions.detection.is_level:
            if is_level:
                add(0, _LOGIT_SD)
            else:
                add(0, _SLOPE_SCALE, _OF_DETECTION)
        for is_level in regressions.abundance.is_level:
            if is_level:
                add(_LOG_MEAN[0] - abundance.offset[units].mean(), _LOG_MEAN[1])
            else:
                add(0, _ABUNDANCE_SLOPE_SD)
        add(0, _HABITAT_SCALE, _OF_ABUNDANCE, columns.shape[1] - len(abundance.names))
        add(0, _HABITAT_SCALE, _OF_CAPTURE, capture.shape[1])
        starts = len(means) + np.cumsum([0, *sizes], dtype=np.int64)[:-1]
        add(0, 1, times=sum(sizes))

        effect = np.array(levels, dtype=np.int64).reshape(-1, len(units)).T + starts
        most = int(max(data.count[units].max(), data.histories.sum(axis=1).max()))
        histories = np.ascontiguousarray(np.pad(data.histories, ((0, is_extra.sum()), (0, 0))))
        return cls(
            histories=histories,
            counts=data.count[units],
            tallies=np.array([*histories.T, histories.sum(axis=1), data.count[units]], dtype=float),
            detection=np.ascontiguousarray(detection.matrix[units].T),
            detection_offset=detection.offset[units],
            abundance=np.ascontiguousarray(columns[units].T),
            abundance_offset=abundance.offset[units],
            capture=np.ascontiguousarray(capture[units].T),
            effect=np.ascontiguousarray(effect),
            prior_mean=np.array(means, dtype=float),
            prior_scale=np.array(scales, dtype=float),
            family=np.array(families),
            has_shift=np.array([shift == "behaviour", shift == "time"], dtype=float),
            is_conditional=is_conditional,
            log_factorial=special.gammaln(np.arange(most + 2) + 1.0),
            calibrated=len(data.histories),
            fish_differ=fish_sd is not None,
        )

    @property
    def beta(self) -> slice:
        first = GROUP_SDS + self.effect.shape[1]
        return slice(first, first + len(self.detection))

    @property
    def gamma(self) -> slice:
        return slice(self.beta.stop, self.beta.stop + len(self.abundance))

    @property
    def delta(self) -> slice:
        return slice(self.gamma.stop, self.gamma.stop + len(self.capture))

    def values(self, points: Floats) -> Floats:
        """Shared parameters, shaped (..., parameters), on their own scales."""
        values, positive = points.copy(), slice(SD_UNIT, self.beta.start)
        values[..., positive] = SOFTNESS * np.logaddexp(0, points[..., positive])
        values[..., BEHAVIOUR : TIME + 1] *= self.has_shift
        values[..., FISH_SD] = abs(values[..., FISH_SD]) * self.fish_differ
        return values
