"""The rule for fits that gave no answer, or that did not converge (Pawel et al. 2024)."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from simbench.arrays import Ints
from simbench.errors import InputError, suggest

DROP, WORST, KEEP = "drop", "worst", "keep"
_COUNTS_AS_ZERO = r"^(coverage_[\d.]+|power(_[\d.]+)?|rejection_[\d.e-]+)$"


@dataclass(frozen=True)
class Outcomes:
    """One estimator's replicates in one cell that have `no_answer`, and those `unconverged`."""

    no_answer: Ints
    unconverged: Ints

    @classmethod
    def by_estimator(cls, fits: Mapping[str, pl.DataFrame]) -> dict[str, Self]:
        """A replicate that only the others have, as in a scored file, has no answer either."""
        every = np.unique(np.concatenate([rows["replicate"].to_numpy() for rows in fits.values()]))
        outcomes = {}
        for label, rows in fits.items():
            replicates = rows["replicate"].to_numpy()
            is_ok, is_unconverged = (
                (rows["status"] == status).to_numpy() for status in ("ok", "unconverged")
            )
            no_answer = np.setdiff1d(every, replicates[is_ok | is_unconverged], assume_unique=True)
            outcomes[label] = cls(no_answer, replicates[is_unconverged])
        return outcomes

    def lacking(self, own: pl.Series, offered: pl.Series) -> "Outcomes":
        """With no answer too where an estimator left out a quantity that it gives elsewhere.

        `own` has its replicates with that quantity, and `offered` those of any estimator.
        """
        if own.is_empty():
            return self
        left_out = offered.filter(~offered.is_in(own.implode())).to_numpy()
        return Outcomes(np.union1d(self.no_answer, left_out), self.unconverged)


@dataclass(frozen=True)
class FailureRule:
    """`on_failure` is drop, worst, or the label of an estimator whose answer stands in."""

    on_failure: str = DROP
    unconverged: str = KEEP

    def changed(
        self, on_failure: str | None, unconverged: str | None, labels: Collection[str], place: str
    ) -> "FailureRule":
        """With any of these choices. `place` is a study file, or empty for the flags."""
        choices = {"on_failure": (DROP, WORST, *labels), "unconverged": (KEEP, DROP)}
        for key, given in (("on_failure", on_failure), ("unconverged", unconverged)):
            if given is not None and given not in choices[key]:
                name = f"{place}: {key}" if place else f"--{key.replace('_', '-')}"
                raise InputError(f'{name} cannot be "{given}". {suggest(str(given), choices[key])}')
        return FailureRule(on_failure or self.on_failure, unconverged or self.unconverged)

    @property
    def stand_in(self) -> str | None:
        return None if self.on_failure in (DROP, WORST) else self.on_failure

    def without_answer(self, outcomes: Outcomes) -> Ints:
        if self.unconverged == DROP:
            return np.union1d(outcomes.no_answer, outcomes.unconverged)
        return outcomes.no_answer

    def changes(self, outcomes: Mapping[str, Outcomes]) -> bool:
        """Whether it leaves a cell with other answers than those that its fits gave."""
        return any(
            (self.unconverged == DROP and len(each.unconverged))
            or (self.on_failure != DROP and len(each.no_answer))
            for each in outcomes.values()
        )

    def applied(
        self, tables: Mapping[str, pl.DataFrame], outcomes: Mapping[str, Outcomes]
    ) -> dict[str, pl.DataFrame]:
        """Each estimator's rows, of any table by replicate, as they count under this rule."""
        if not self.changes(outcomes):
            return dict(tables)
        is_lost = {
            label: pl.col("replicate").is_in(pl.Series(self.without_answer(each)).implode())
            for label, each in outcomes.items()
        }
        kept = {label: rows.filter(~is_lost[label]) for label, rows in tables.items()}
        if self.stand_in not in kept:
            return kept
        spare = kept[self.on_failure]
        return {
            label: pl.concat([rows, spare.filter(is_lost[label])], how="diagonal").sort(
                "replicate", maintain_order=True
            )
            for label, rows in kept.items()
        }

    def scores(
        self, scores: Mapping[str, pl.DataFrame], outcomes: Mapping[str, Outcomes]
    ) -> dict[str, pl.DataFrame]:
        """As `applied`. Under `worst`, no answer is also a miss, and a test that did not reject."""
        ruled = self.applied(scores, outcomes)
        if self.on_failure != WORST or not self.changes(outcomes):
            return ruled
        for label, rows in ruled.items():
            shares = rows.select("quantity", "metric").unique(maintain_order=True)
            shares = shares.filter(pl.col("metric").cast(pl.String).str.contains(_COUNTS_AS_ZERO))
            lost = pl.DataFrame({"replicate": self.without_answer(outcomes[label])})
            zeros = lost.join(shares, how="cross").with_columns(value=pl.lit(0.0))
            ruled[label] = pl.concat([rows, zeros]).sort("replicate", maintain_order=True)
        return ruled
