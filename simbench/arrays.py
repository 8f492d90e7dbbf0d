"""Short names for the NumPy array types used in annotations."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Singles = NDArray[np.float32]  # for large arrays of draws, whose Monte Carlo error is far greater
