"""Units of length and of area, as a user states them or as a header shows them."""

import re
from collections.abc import Mapping
from typing import Literal

Length = Literal["m", "km", "cm", "ft", "yd", "mi", "nmi"]
Area = Literal["ha", "km2", "m2", "acre", "mi2", "nmi2"]

METRES = {"m": 1.0, "km": 1000.0, "cm": 0.01, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344}
METRES["nmi"] = 1852.0
SQUARE_METRES_A_HECTARE = 10_000
HECTARES = {"ha": 1.0, "acre": 0.40468564224} | {
    f"{unit}2": METRES[unit] ** 2 / SQUARE_METRES_A_HECTARE for unit in ("m", "km", "mi", "nmi")
}
_SPELLINGS = {
    **dict.fromkeys(("metres", "meters"), "m"),
    **dict.fromkeys(("sqkm", "km²"), "km2"),
    **dict.fromkeys(("sqm", "m²"), "m2"),
    **{"feet": "ft", "yards": "yd", "miles": "mi", "hectares": "ha", "acres": "acre"},
}


def unit_in(header: str, known: Mapping[str, float]) -> str | None:
    """That at the end of a header such as `length_m` or `Area (km2)`."""
    last = re.split(r"[\s_.(\[]+", header.lower().strip(" .)]"))[-1]
    unit = _SPELLINGS.get(last, last)
    return unit if unit in known else None
