"""Parameters that several twins have, each with the ladder that a stress test climbs."""

from typing import Annotated

from pydantic import Field

from simbench import Assumption

Share = Annotated[float, Field(ge=0, le=1)]
Sd = Annotated[float, Field(ge=0, le=5)]
Places = Annotated[int | None, Field(ge=1, le=100_000)]
Visits = Annotated[int | None, Field(ge=1, le=50)]

DoubleCounting = Annotated[
    Share,
    Assumption("double counting", (0.05, 0.1, 0.2), "{percent} of the animals are counted twice"),
]
Turnover = Annotated[
    Share,
    Assumption(
        "movement between visits",
        (0.1, 0.2, 0.4),
        "{percent} of the animals are replaced by others between visits",
    ),
]
Clumping = Annotated[
    float | None,
    Field(ge=0.01, le=1e6),
    Assumption(
        "over-dispersion",
        (5, 2, 1),
        "animals are clumped as by a negative binomial of size {level} (smaller is more clumped)",
    ),
]
UnevenSites = Annotated[
    Sd,
    Assumption(
        "detection that differs between sites",
        (0.5, 1, 1.5),
        "detection differs between sites with a standard deviation of {level} on the logit scale",
    ),
]
UnevenFish = Annotated[
    Sd,
    Assumption(
        "animals that differ in catchability",
        (0.5, 1, 1.5),
        "animals differ in catchability with a standard deviation of {level} on the logit scale",
    ),
]
Missing = Annotated[
    Share, Assumption("missed animals", (0.1, 0.25, 0.5), "{percent} of the animals are missed")
]
Wariness = Annotated[
    float,
    Field(ge=0, le=10),
    Assumption(
        "behavioural response",
        (0.9, 0.8, 0.6),
        "marked animals are {fall} less likely to be caught than others",
    ),
]
