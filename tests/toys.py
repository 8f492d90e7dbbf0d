"""Plugins with closed-form behaviour and a survey kind of their own, like a third party's."""

import contextlib
import ctypes
import os
import signal
import time
from pathlib import Path

import numpy as np
import polars as pl
import psutil

from simbench import Estimate, Estimator, Fit, NotApplicable, Scenario, Simulation, SurveyKind

SAMPLE = SurveyKind("sample", {"y": "measurements"})


class Normal(Scenario):
    """Unit-variance normal measurements."""

    makes = SAMPLE
    n: int = 25
    mu: float = 2.0

    def simulate(self, rng):
        y, new = rng.normal(self.mu, 1, (2, self.n))
        return Simulation(pl.DataFrame({"y": y}), {"mu": self.mu}, pl.DataFrame({"y": new}))


class Mean(Estimator):
    """The sample mean, plus a shift."""

    reads = SAMPLE
    shift: float = 0.0
    noise: float = 0.0

    def fit(self, survey, rng):
        mean = survey.numbers("y").mean() + self.shift + self.noise * rng.normal()
        half = 1.959964 / np.sqrt(len(survey))
        return Fit(
            {"mu": Estimate(mean, intervals={95: (mean - half, mean + half)})},
            predictive=lambda new: -((new["y"].to_numpy() - mean) ** 2) / 2,
        )


class Moody(Mean):
    """Misbehaves on surveys whose first value is above 2."""

    mood: str = "raise"

    def fit(self, survey, rng):
        if survey.numbers("y")[0] > 2:
            if self.mood == "crash":
                os._exit(1)
            while self.mood == "hang":
                with contextlib.suppress(Exception):
                    time.sleep(1)
            if self.mood == "freeze":  # in compiled code, deaf to signals
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
                while True:
                    ctypes.PyDLL(None).sleep(100)
            hoard = []
            while self.mood == "eat" and len(hoard) < 100:
                hoard.append(np.ones(5_000_000))
            if self.mood == "skip":
                raise NotApplicable("too large")
            if self.mood == "wander":
                return Fit(super().fit(survey, rng).estimates, converged=False)
            if self.mood == "misname":
                return Fit({7: Estimate(1.0)})
            if self.mood == "nan":
                return Fit({"mu": Estimate(np.nan)})
            if self.mood == "raise" or Path(self.mood).exists():
                raise ZeroDivisionError("first value above 2")
        return super().fit(survey, rng)


class Slow(Mean):
    """Takes a while, and says which process it ran in."""

    seconds: float = 0.02
    log: str = ""

    def fit(self, survey, rng):
        if self.log:
            Path(self.log, str(os.getpid())).touch()
        time.sleep(self.seconds)
        return super().fit(survey, rng)


class Inspector(Mean):
    """Reports its home, and the addresses of the sockets of the whole run."""

    driver: int = 0

    def fit(self, survey, rng):
        driver, addresses = psutil.Process(self.driver), set()
        for process in [driver, *driver.children(recursive=True)]:
            try:
                sockets = process.net_connections()
            except psutil.Error:
                continue
            addresses |= {end.ip for each in sockets for end in (each.laddr, each.raddr) if end}
        return Fit({}, engine=str(Path.home()), notes=sorted(addresses))
