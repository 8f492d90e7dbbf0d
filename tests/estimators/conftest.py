import pytest

import simbench


class Fitted:
    """A field fit, whose estimates are read by calling it with a quantity."""

    def __init__(self, data, estimator, **options):
        self.fit = simbench.fit(data, estimator, options=options)
        self.status = self.fit.status
        self.warnings = " ".join(self.fit.manifest["fit"]["warnings"])
        self.notes = " ".join(self.fit.manifest["fit"]["notes"])

    def __call__(self, quantity, column="estimate"):
        values = self.fit.estimates.filter(quantity=quantity)[column].to_numpy()
        assert len(values), f"there is no {quantity}: {self.fit.fits['message'][0]}"
        return values[0] if len(values) == 1 else values


@pytest.fixture
def fitted():
    return Fitted
