"""The pooled model's three regressions: of detection, of abundance and of capture.

Habitat that hides fish from a counter may also draw them, or shelter them from the net. Left out of
abundance and capture, it biases a total by several percent. So detection's covariates enter those
too, with priors that keep their effects near zero unless the data say otherwise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simbench import Bools, Floats, Survey, inference

_NOTHING_NEW = 1e-8  # of a column's sd


@dataclass(frozen=True)
class Regression:
    """A standardised design, and the matrix that puts its coefficients on the user's scale."""

    design: inference.Design
    to_original_scale: Floats

    @property
    def is_level(self) -> Bools:
        """The intercept, or without one the columns of 0 and 1, which are then means."""
        names = np.array(self.design.names)
        is_binary = np.isin(self.design.matrix, (0, 1)).all(axis=0)
        return np.asarray(names == "Intercept" if "Intercept" in names else is_binary)

    @property
    def varies(self) -> Bools:
        """Which columns do, among the fitted rows."""
        return np.asarray(np.ptp(self.design.matrix[self.design.fitted], axis=0) > 0)

    def centred(self, rows: Bools) -> Floats:
        """The columns that vary, centred on some of the rows."""
        matrix = self.design.matrix[:, self.varies]
        return np.asarray(matrix - matrix[rows].mean(axis=0))


@dataclass(frozen=True)
class Regressions:
    detection: Regression
    abundance: Regression
    capture: Regression

    @classmethod
    def of(
        cls, formulas: tuple[str, str, str | None], survey: Survey, fitted: Bools, *, strict: bool
    ) -> Regressions:
        """If `strict`, a term that the fitted rows cannot tell from the others is refused."""
        parts = []
        for formula in filter(None, formulas):
            design = inference.build_design(formula, survey, fitted)
            if strict:
                design.refuse_unidentified(survey.source)
            parts.append(Regression(*design.standardised()))
        return cls(parts[0], parts[1], parts[2] if formulas[2] else parts[0])

    @property
    def abundance_columns(self) -> Floats:
        """Those of its formula, and then those of detection that add something to them."""
        design = self.abundance.design
        extra, own = self.detection.centred(design.fitted), design.matrix[design.fitted]
        explained = own @ np.linalg.lstsq(own, extra[design.fitted])[0]
        is_new = (extra[design.fitted] - explained).std(axis=0) > _NOTHING_NEW
        return np.column_stack([design.matrix, extra[:, is_new]])
