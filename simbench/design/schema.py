"""The keys of a design file."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, model_validator

from simbench.errors import suggest_and_list
from simbench.scoring.names import METRICS, SHARES, SIZES
from simbench.study.schema import MOST_REPLICATES, Setup

Finite = Annotated[float, Field(allow_inf_nan=False)]


class Range(BaseModel):
    """An entry of [search] that is not a list."""

    min: int | Finite
    max: int | Finite
    step: int | Finite | None = None

    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        if self.min > self.max:
            raise ValueError(
                f"the range is empty, since min ({self.min}) is above max ({self.max}). Swap them"
            )
        if self.step is not None and self.step <= 0:
            raise ValueError(f"step cannot be {self.step}. It should be above 0")
        return self


class Aim(BaseModel):
    """A metric of a quantity: `minimise`, `maximise`, and the start of a [[require]]."""

    quantity: str
    metric: str
    cells: list[str] | None = Field(None, min_length=1)
    change: dict[str, Annotated[Finite, Field(ge=-1)]] = {}

    @model_validator(mode="after")
    def _is_known(self) -> Self:
        if self.metric not in METRICS:
            hint = suggest_and_list(self.metric, METRICS)
            raise ValueError(f'unknown metric "{self.metric}". {hint}')
        if self.change and self.metric != "power":
            raise ValueError('change goes only with metric = "power". Set that, or remove it')
        if self.change and not any(self.change.values()):
            raise ValueError("change is 0, so there is nothing to find. For a 25% fall, use -0.25")
        return self


class Requirement(Aim):
    at_least: Finite | None = None
    at_most: Finite | None = None

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        bounds = [bound for bound in (self.at_least, self.at_most) if bound is not None]
        if not bounds:
            raise ValueError("it has no limit. Add at_most or at_least")
        if len(bounds) == 2 and bounds[0] >= bounds[1]:
            raise ValueError("at_least is not below at_most. Change one")
        for bound in bounds:
            if self.metric in SHARES and not 0 < bound < 1:
                raise ValueError(
                    f"{self.metric} is a share, so its limit cannot be {bound:g}. Use a number "
                    "between 0 and 1, such as 0.8"
                )
            if self.metric in SIZES and bound <= 0:
                raise ValueError(f"the limit of {self.metric} cannot be {bound:g}. Use one above 0")
        return self


class PilotKeys(BaseModel):
    fit: str
    parameters: dict[str, str] = {}


class DesignFile(Setup):
    """The top level of a design."""

    search: dict[str, Any] = Field(min_length=1)
    cost: dict[str, Any] = Field({})
    require: list[dict[str, Any]] = Field([])
    budget: Finite | None = Field(None, gt=0)
    minimise: dict[str, Any] | None = None
    maximise: dict[str, Any] | None = None
    pilot: dict[str, Any] | None = None
    tolerance: float = Field(0.05, ge=0.001, le=1)
    max_replicates: int = Field(20_000, ge=50, le=MOST_REPLICATES)
    max_unanswered: float = Field(0.05, gt=0, lt=1)

    @model_validator(mode="after")
    def _asks_one_question(self) -> Self:
        aims = [aim for aim in (self.minimise, self.maximise) if aim is not None]
        if len(aims) == 2:
            raise ValueError("it has both minimise and maximise. Make one a [[require]]")
        if aims and self.budget is None:
            raise ValueError("minimise and maximise need a limit on cost. Add budget = NUMBER")
        if not aims and not self.require:
            raise ValueError("nothing is asked for. Add a [[require]], or a budget and minimise")
        return self
