"""Names for the array types that cross module boundaries."""

import numpy as np
from numpy.typing import NDArray

Float32s = NDArray[np.float32]
Floats = NDArray[np.float64]
Triple = tuple[float, float, float]
