"""Whether an estimator's interval shows an effect, at a chosen alpha and on chosen sides."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from simbench.arrays import Bools, Floats
from simbench.estimates import as_level
from simbench.scoring.plan import USUAL_ALPHA
from simbench.scoring.spread import FULL_NAME, NOT_A_PART

Alternative = Literal["two_sided", "less", "greater"]


@dataclass(frozen=True)
class Significance:
    """A test against zero. `less` looks only for a decline, and `greater` only for an increase."""

    alpha: float = USUAL_ALPHA
    alternative: Alternative = "two_sided"

    @property
    def level(self) -> float:
        """That of the interval whose ends decide. A one-sided test puts all of alpha in a tail."""
        tails = 1 if self.alternative == "two_sided" else 2
        return as_level(1 - tails * self.alpha)

    @property
    def ends(self) -> tuple[str, str]:
        """The columns that hold that interval."""
        return f"lower_{self.level:g}", f"upper_{self.level:g}"

    def rejects(self, lower: Floats, upper: Floats) -> Bools:
        rise = (lower > 0) & (self.alternative != "less")
        fall = (upper < 0) & (self.alternative != "greater")
        return np.asarray(rise | fall)

    def __str__(self) -> str:
        sides = {
            "two_sided": "two-sided",
            "less": "one-sided for a decline",
            "greater": "one-sided for an increase",
        }
        return f"alpha = {self.alpha:g}, {sides[self.alternative]}"


def effect_found(estimates: pl.DataFrame, quantity: str, test: Significance) -> Floats:
    """For each replicate, the share of the quantity's units in which the test finds an effect."""
    rows = rows_of(estimates, quantity).drop_nulls(["truth", *test.ends])
    found = test.rejects(*(rows[end].to_numpy().astype(float) for end in test.ends))
    shares = rows.with_columns(found=found).group_by("replicate").agg(pl.col("found").mean())
    return np.asarray(shares.sort("replicate")["found"].to_numpy(), dtype=float)


def rows_of(estimates: pl.DataFrame, quantity: str) -> pl.DataFrame:
    """The estimates of a whole quantity, or of one unit such as `beta[x1]`."""
    return estimates.filter(FULL_NAME.eq(quantity) | (pl.col("quantity").eq(quantity) & NOT_A_PART))
