"""Draws from slow yardsticks, kept in results/kept so that a check can be repeated cheaply."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from simbench import Floats
from simbench.store.identity import digest


def kept(make: Callable[[], Mapping[str, Floats]], *inputs: Any) -> dict[str, Floats]:
    """What `make` gives, made once for each value of `inputs`, which are plain text and numbers."""
    path = Path("results/kept", f"{digest(*inputs)[:16]}.npz")
    if not path.exists():
        draws = make()
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **draws)
    return dict(np.load(path))
