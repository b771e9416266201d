"""Names for the kinds of array that the engine passes around."""

from typing import TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]

Tensor: TypeAlias = jax.Array | np.ndarray
"""An array that is NumPy's on the host, and JAX's inside a compiled program."""

Numeric: TypeAlias = Tensor | float
"""A plain number, or an array that broadcasts against the others."""
