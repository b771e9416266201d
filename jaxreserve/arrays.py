"""Names for the kinds of array that the package passes around.

Where a shape matters, annotate with jaxtyping, as in ``Float[Tensor, "draws claims"]``.
"""

from typing import TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer]
Bools: TypeAlias = NDArray[np.bool_]

Tensor: TypeAlias = jax.Array | np.ndarray
"""An array that is NumPy's on the host, and JAX's inside a compiled program."""
