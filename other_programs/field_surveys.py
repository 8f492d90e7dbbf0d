"""A fit of a real survey for each method, or of a simulated one where no real one is at hand."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import simbench
from simbench.study.plan import load_study

_MLE = {"engine": "mle"}
_GRANDE_RONDE = {"count": "snk", "recaptured": "recaps", "unmarked": "non_recaps"}
_SNORKEL = {
    "detection": "chin + pl + lwd2 + lwd3 + vis1 + vis3 + scale(davg) + scale(davg):pl"
    " + (1 | site_id)"
}
_WARBLER = {
    "counts": [f"t{t}_d{d}" for t in (1, 2, 3) for d in (1, 2, 3)],
    "time_breaks": [0, 3, 5, 10],
    "distance_breaks": [0, 50, 100, math.inf],
}
_OVENBIRD = {"counts": ["y1", "y2", "y3", "y4"], "time_breaks": [0, 3, 6, 9, 12]}


@dataclass(frozen=True)
class FieldSurvey:
    """`data` is a file among the reference data, or else the name of a scenario."""

    data: str
    estimator: str
    options: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)

    def fit(self, out: Path) -> simbench.FieldFit:
        data: Any
        if self.data.endswith(".csv"):
            data = Path(os.environ["SIMBENCH_REFERENCE"], "field", self.data)
        else:
            study = load_study({"scenario": {"use": self.data}, "estimators": {self.estimator: {}}})
            data = study.pairings[0].cell.scenario.plugin.simulate(np.random.default_rng(1)).survey
        return simbench.fit(
            data, self.estimator, options=self.options, columns=self.columns, out=out
        )


SURVEYS = {
    "mallard": FieldSurvey(
        "mallard.csv", "n_mixture", {"abundance": "elev + forest", "detection": "date", **_MLE}
    ),
    "mallard_index": FieldSurvey("mallard.csv", "count_glm", {"abundance": "elev", **_MLE}),
    "weta": FieldSurvey(
        "occupancy_weta.csv", "occupancy", {"occupancy": "browsed", "detection": "observer", **_MLE}
    ),
    "wood_thrush": FieldSurvey(
        "occupancy_woodthrush.csv", "occupancy", {"royle_nichols": True, **_MLE}
    ),
    "brook_trout": FieldSurvey("removal_brook_trout.csv", "removal", _MLE),
    "brook_trout_alone": FieldSurvey(
        "removal_brook_trout.csv", "removal", {"method": "carle_strub"}
    ),
    "hare": FieldSurvey("closed_hare.csv", "capture_recapture"),
    "hare_shy": FieldSurvey(
        "closed_hare.csv", "capture_recapture", {"capture_model": "Mb", **_MLE}
    ),
    "sunfish": FieldSurvey(
        "closed_sunfish.csv",
        "capture_recapture",
        {"capture_model": "schnabel"},
        {"recaptured": "recaps"},
    ),
    "wren": FieldSurvey(
        "distance_wren_line.csv",
        "distance",
        {"key": "hazard_rate", "w": 100, "truncate": True, **_MLE},
    ),
    "amakihi": FieldSurvey(
        "distance_amakihi_point.csv",
        "distance",
        {"transect": "point", "w": 82.5, "truncate": True, "scale": "OBs", **_MLE},
    ),
    "scrub_jay": FieldSurvey(
        "distance_scrub_jay.csv",
        "distance",
        {"transect": "point", "distance_breaks": [0, 100, 200, 300], "abundance": "chaparral"}
        | _MLE,
    ),
    "skylark": FieldSurvey("trend_skylark.csv", "trend", _MLE),
    "skylark_fixed": FieldSurvey("trend_skylark.csv", "trend", {"model": "fixed"}),
    "ovenbird": FieldSurvey(
        "ovendata.csv", "time_to_detection", {"abundance": "ufc", **_OVENBIRD, **_MLE}
    ),
    "warbler": FieldSurvey("tennessee_warbler.csv", "distance_removal", _WARBLER | _MLE),
    "cues": FieldSurvey("distance_removal", "distance_removal", {"perception": "event", **_MLE}),
    "grande_ronde": FieldSurvey("grande_ronde.csv", "integrated", _SNORKEL, _GRANDE_RONDE),
    "grande_ronde_external": FieldSurvey("grande_ronde.csv", "external", _SNORKEL, _GRANDE_RONDE),
    "grande_ronde_pooled": FieldSurvey("grande_ronde.csv", "pooled", _SNORKEL, _GRANDE_RONDE),
    "grande_ronde_raw": FieldSurvey("grande_ronde.csv", "raw_count", {}, {"count": "snk"}),
    "pools": FieldSurvey("pool_riffle", "augmented"),
    "bull_trout": FieldSurvey("dual_gear", "beta_binomial"),
    "bull_trout_removal": FieldSurvey("dual_gear", "beta_binomial", {"baseline": "removal"}),
    "bull_trout_published": FieldSurvey("dual_gear", "beta_binomial", {"published": True}),
}
