"""The times, or the distances, of a table's detections, as exact values or intervals."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from simbench.arrays import Bools, Floats, Ints
from simbench.errors import InputError
from simbench.surveys.survey import Survey

_FEW_VALUES = 12


@dataclass(frozen=True)
class Axis:
    """The options for one of the two. `limit` is the survey's duration, or its radius."""

    name: Literal["time", "distance"]
    breaks: tuple[float, ...] | None
    labels: tuple[str, ...] | None
    limit: float | None
    few_values: int = _FEW_VALUES  # no more distinct values than this are taken for intervals

    @property
    def limit_name(self) -> str:
        return "duration" if self.name == "time" else "w"

    def with_limit(self, survey: Survey) -> Self:
        """Take the limit from the option, else from the last break, else from its column."""
        stated, name = self.stated_limit(survey), self.limit_name
        limit = self.limit or (self.breaks[-1] if self.breaks else stated)
        if limit is None:
            raise InputError(
                f"{survey.source}: the surveys' {'length' if name == 'duration' else 'radius'} is "
                f"not known. Set {name}, or {self.name}_breaks if the {self.name}s are binned."
            )
        if stated is not None and limit > stated:
            raise InputError(
                f"{survey.source}: the options put {name} at {limit:g}, but its column says that "
                f"the surveys reached only {stated:g}. Lower it."
            )
        return replace(self, limit=limit)

    def stated_limit(self, survey: Survey) -> float | None:
        if self.limit_name not in survey.table.columns:
            return None
        values = survey.numbers(self.limit_name)
        survey.refuse(
            self.limit_name, values <= 0, "but it must be above 0. Type the same in every row."
        )
        reason = f"but row 1 has {values[0]:g}. Truncate all surveys alike, or fit them apart."
        survey.refuse(self.limit_name, values != values[0], reason)
        return float(values[0])

    def read(self, survey: Survey) -> Floats:
        """Each row's two ends, which are equal for an exact value and NaN for an empty cell."""
        if self.name not in survey.table.columns:
            ends = (f"{self.name}_from", f"{self.name}_to")
            if not set(ends) <= set(survey.table.columns):
                raise InputError(
                    f'{survey.source}: there is no column "{self.name}". Name it with --column '
                    f"{self.name}=HEADER or, if a row is a whole survey, set counts and "
                    f"{self.name}_breaks."
                )
            low, high = (self._numbers(survey, end) for end in ends)
            wrong = ~(low < high) & ~(np.isnan(low) & np.isnan(high))
            survey.refuse(ends[1], wrong, f"but it must be above {ends[0]}. Swap the two ends.")
            return np.column_stack([low, high])
        if self.labels and self.breaks:
            cells = (survey.table if survey.text is None else survey.text)[self.name]
            index = {label: i for i, label in enumerate(self.labels)} | {"None": -1}
            codes = np.array([index.get(str(cell), -2) for cell in cells])
            reason = f"which is not among {self.name}_labels. Type one of {', '.join(self.labels)}."
            survey.refuse(self.name, codes == -2, reason)
            bands = np.column_stack([self.breaks[:-1], self.breaks[1:]])
            return np.where(codes[:, None] < 0, np.nan, bands[codes])
        values = self._numbers(survey, self.name)
        self._refuse_codes(survey, values[~np.isnan(values)])
        return np.column_stack([values, values])

    def beyond(
        self, survey: Survey, ends: Floats, row: Ints, count: Floats, *, drop: bool
    ) -> Bools:
        """Which records lie past the limit. They are refused unless they are to be dropped."""
        assert self.limit is not None
        past = ends[:, 1] > self.limit
        for i in np.flatnonzero(past & (ends[:, 0] < self.limit))[:1]:
            raise survey.error(
                int(row[i]),
                f"{self.limit_name} = {self.limit:g} cuts through its {self.name} interval, "
                f"{ends[i, 0]:g} to {ends[i, 1]:g}. Use the end of an interval.",
            )
        if past.any() and not drop:
            number = int(count[past].sum())
            raise InputError(
                f"{survey.source}: {number} detection{'s have' if number > 1 else ' has'} a "
                f"{self.name} beyond {self.limit_name} = {self.limit:g}, first in row "
                f"{survey.rows[row[past][0]]}. Leave such detections out with "
                f"--set truncate=true, or raise {self.limit_name}."
            )
        return past

    def binned(self, survey: Survey, ends: Floats, row: Ints) -> Floats:
        """The records in the intervals of `breaks`, if there are any."""
        if not self.breaks:
            return ends
        breaks = np.array(self.breaks)
        upper = np.searchsorted(breaks, ends[:, 1]).clip(min=1)
        for i in np.flatnonzero(ends[:, 0] < breaks[upper - 1])[:1]:
            raise survey.error(
                int(row[i]),
                f"{self.name}_breaks cut through its interval, {ends[i, 0]:g} to {ends[i, 1]:g}. "
                "Use only breaks that the data have.",
            )
        return np.column_stack([breaks[upper - 1], breaks[upper]])

    def _numbers(self, survey: Survey, column: str) -> Floats:
        try:
            values = survey.numbers(column, allow_empty=True)
        except InputError as error:
            advice = f"If the column holds codes, set {self.name}_breaks and {self.name}_labels."
            raise InputError(f"{error} {advice}") from None
        reason = "but it cannot be negative. Drop a sign that only says which side it was on."
        survey.refuse(column, values < 0, reason + survey.advice_if_code(column, values < 0))
        return values

    def _refuse_codes(self, survey: Survey, values: Floats) -> None:
        """Numbers that stand for intervals must not be taken for measurements."""
        distinct = np.unique(values)
        if (values > 0).sum() < 3 * len(distinct) or len(distinct) < 2:
            return
        seen = f"{survey.source}: {survey.header(self.name)} holds only "
        seen += ", ".join(f"{value:g}" for value in distinct)
        if not self.breaks:
            if len(distinct) <= self.few_values:
                raise InputError(f"{seen}, which look like intervals. Set {self.name}_breaks.")
        elif not np.isin(distinct, self.breaks[1:]).all():
            for codes in (
                self.breaks[:-1],
                range(1, len(self.breaks)),
                range(len(self.breaks) - 1),
            ):
                if np.isin(distinct, codes).all():
                    raise InputError(
                        f"{seen}, which look like codes for the intervals. If they are, set "
                        f"{self.name}_labels = [{', '.join(f'{code:g}' for code in codes)}]."
                    )
