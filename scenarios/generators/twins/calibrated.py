"""What the twins share whose counts are calibrated by a second gear in some units."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
import polars as pl
from pydantic import Field
from scipy import special

from simbench import Assumption, Bools, Floats, Ints, Simulation, Survey, Truth, Twin, places

from . import breaks

_SECOND_GEARS = ("marked", "recaptured", "unmarked", "pass1", "pass2", "pass3")
_MOST_SEEN = 0.99


@dataclass(frozen=True)
class Units:
    """Some rows, with the animals in each and whether it is calibrated and is counted."""

    rows: Survey
    abundance: Ints
    train: Bools
    counted: Bools


class CalibratedTwin(Twin):
    """Each unit holds the number of animals that the fit gave it.

    If the pilot calibrated every unit, a copy of each is added that is only counted.
    """

    headline = ("N_pred",)
    scalable = ("abundance_mean",)
    usual_replicates = 50  # each survey has many units to score
    gear_columns: ClassVar[tuple[str, ...]]

    n_train: breaks.Places = None
    """The units that are calibrated."""
    n_pred: int | None = Field(None, ge=0, le=100_000)
    """The units that are only counted."""
    double_count_prob: breaks.DoubleCounting = 0.0
    """The chance that a counted animal is counted again, beyond what was fitted."""
    unobserved_sd: Annotated[
        breaks.Sd,
        Assumption(
            "over-dispersion",
            (0.25, 0.5, 1),
            "units differ in ways that no covariate shows, with a standard deviation of {level} "
            "in the logit of being counted",
        ),
    ] = 0.0
    """The sd of a further effect of each unit on the logit of being counted."""
    count_only_shortfall: Annotated[
        breaks.Share,
        Assumption(
            "unrepresentative calibration units",
            (0.05, 0.15, 0.3),
            "animals are {percent} less often seen in other units than in like calibration units",
        ),
    ] = 0.0
    """The share by which the chance of being counted is lower outside the calibration units."""
    missed_share: breaks.Missing = 0.0
    """The share by which it is lower in every unit."""

    @abstractmethod
    def second_gear(self, units: Units, rng: np.random.Generator) -> Ints:
        """The `gear_columns` of calibration units, shaped (3, units)."""

    @property
    def known(self) -> Units:
        return self.fit.once("units", self._read)

    @property
    def is_raw(self) -> bool:
        """Whether the fit took each count for the whole number."""
        return self.fit.estimator == "raw_count"

    def caught(self) -> tuple[Floats, Ints]:
        """The pilot's own `gear_columns`, and the animals in those units."""
        rows = self.known.rows.take(self.known.train)
        columns = np.array([rows.numbers(name) for name in self.gear_columns])
        return columns, self.known.abundance[self.known.train]

    def sizes(self) -> Mapping[str, float]:
        own = {"n_train": int(self.known.train.sum()), "n_pred": len(self._count_only())}
        given = {"n_train": self.n_train if own["n_train"] else None, "n_pred": self.n_pred}
        return own | {name: size for name, size in given.items() if size is not None}

    def assumptions(self) -> dict[str, Assumption]:
        found = super().assumptions()
        if self.is_raw:
            return {name: found[name] for name in ("missed_share", "double_count_prob")}
        if not self.known.train.any():
            return {
                name: found[name]
                for name in CalibratedTwin.model_fields
                if name in found and name != "missed_share"
            }
        return {name: each for name, each in found.items() if name != "missed_share"}

    def carried(self) -> Iterator[str]:
        yield f"its {len(self.known.rows)} units, with their covariates and estimated abundance"
        if "detection" in self.fit.model.formulas:
            yield f"detection = {self.fit.formula('detection').formula}"
        if self.fitted("dispersion") or self.fitted("sigma_count") or self.fitted("rate"):
            yield "how far the share that is counted varies between units"

    def left_out(self) -> Iterator[str]:
        yield from super().left_out()
        if self.known.train.all():
            yield "Every unit was calibrated, so copies stand for units that are only counted."
        if lost := len(self.fit.survey) - len(self.known.rows):
            yield f"Rows with no estimate, or with no count and no catch ({lost}), are left out."

    def simulate(self, rng: np.random.Generator) -> Simulation:
        units = self._new_units(rng)
        size, train = units.abundance, units.train
        psi = self._chance_of_counting(units.rows, rng) * (1 - self.missed_share)
        psi = np.where(train, psi, psi * (1 - self.count_only_shortfall))
        seen = rng.binomial(size, psi)
        count = seen + rng.poisson(seen * (self.fitted("double_count") or 0))
        count += rng.binomial(seen, self.double_count_prob)
        gear = np.zeros((len(self.gear_columns), len(size)), dtype=np.int64)
        if train.any():
            calibrated = Units(
                units.rows.take(train), size[train], train[train], units.counted[train]
            )
            gear[:, train] = self.second_gear(calibrated, rng)

        def where(kept: Bools, values: Ints) -> pl.Expr:
            return pl.when(pl.Series(kept)).then(pl.Series(values))

        table = places.as_table(units.rows, self.fit.groupings, {}).with_columns(
            count=where(units.counted, count),
            **{
                name: where(train, each) for name, each in zip(self.gear_columns, gear, strict=True)
            },
        )
        row = np.arange(1, len(size) + 1)
        truth: dict[str, Truth | float] = {
            name: Truth(size[in_part], row[in_part])
            for name, in_part in (("N_train", train), ("N_pred", ~train))
            if in_part.any()
        }
        truth["N_mean"] = size.mean()
        truth["N_total"] = size[train | units.counted].sum()
        if (~train & units.counted).any():
            truth["N_pred_total"] = size[~train & units.counted].sum()
        if "detection" in self.fit.model.formulas:
            truth["beta"] = self.effect_truth("detection")["detection"]
        return Simulation(table, truth)

    def _count_only(self) -> Ints:
        """The pilot's units that such units are copied from."""
        own = ~self.known.train
        return np.flatnonzero(own if own.any() else self.known.counted)

    def _new_units(self, rng: np.random.Generator) -> Units:
        known, sizes, choosing = self.known, self.sizes(), self.place_generator(rng)
        parts = {"n_train": np.flatnonzero(known.train), "n_pred": self._count_only()}
        sources, copies = list[Ints](), list[Ints]()
        for name, own in parts.items():
            source, copy = places.resampled(max(len(own), 1), int(sizes[name]), choosing)
            sources.append(own[source])
            copies.append(copy + (copies[0].max() + 1 if copies and known.train.all() else 0))
        source, copy = np.concatenate(sources), np.concatenate(copies)
        rows = places.only(
            known.rows, [n for n in known.rows.table.columns if n not in _SECOND_GEARS]
        )
        renamed = places.own_groupings(rows, np.arange(len(rows)), self.fit.groupings)
        renamed += [
            name for name in ["reach"] if name in rows.table and name not in self.fit.covariates
        ]
        size = known.abundance[source] * self.times("abundance_mean")
        return Units(
            places.relabelled(rows.take(source), renamed, copy),
            np.floor(size + rng.random(len(size))).astype(np.int64),
            np.arange(len(source)) < len(sources[0]),
            known.counted[source],
        )

    def _chance_of_counting(self, rows: Survey, rng: np.random.Generator) -> Floats:
        if self.is_raw:
            return np.ones(len(rows))
        if "detection" in self.fit.model.formulas:
            logit = self.fit.linear("detection", rows, self.draw, rng)
            dispersion = self.fitted("dispersion") or 0.0
        else:
            mean, dispersion = self._from_gamma()
            logit = np.full(len(rows), special.logit(mean))
        sd = np.hypot(self.fitted("sigma_count") or 0, self.unobserved_sd)
        logit = logit + rng.normal(0, sd, len(rows))
        if dispersion <= 0:
            return np.asarray(special.expit(logit))
        return np.asarray(rng.beta(*(special.expit([logit, -logit]) / dispersion).clip(min=1e-9)))

    def _from_gamma(self) -> tuple[float, float]:
        """The beta-binomial whose shares counted have the mean and variance of the fitted gamma."""
        shape, rate = self.fitted("shape"), self.fitted("rate")
        if not (shape and rate):
            raise ValueError("the fit has no chance of being counted, so it cannot be simulated")
        mean = min(shape / rate, _MOST_SEEN)
        by_chance = float(np.mean(1 / self.known.abundance[self.known.counted].clip(min=1)))
        total = shape / rate**2 / (mean * (1 - mean))
        correlation = min(max((total - by_chance) / max(1 - by_chance, 1e-9), 0), 0.9)
        return mean, correlation / (1 - correlation)

    def _read(self) -> Units:
        survey = self.fit.survey
        calibrated, others = (self.fit.at_rows(name, survey) for name in ("N_train", "N_pred"))
        abundance = np.where(np.isfinite(calibrated), calibrated, others)
        train = np.isfinite(calibrated) & (not self.is_raw)
        kept = np.isfinite(abundance)
        counted = survey.table["count"].is_not_null().to_numpy()
        size = abundance[kept].round().astype(np.int64)
        return Units(survey.take(kept), size, train[kept], counted[kept])
