"""The names of types that every layer uses."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, ArrayLike

# A quantity in a solver that may be a plain number, so that the compiler can fold it.
Real: TypeAlias = Array | float
# JAX's while a run is traced, and NumPy's once it has left the device.
AnyArray: TypeAlias = Array | np.ndarray
# What a user may give for times, ages or levels.
NumbersLike: TypeAlias = ArrayLike | Sequence[float]

# These are open: no static type describes them without a cast at every use.
# A value as the user gave it, whose kind is checked where it is used.
Given: TypeAlias = Any
# One number or an array, NumPy's or JAX's, in code that is written for all of them at once.
Numbers: TypeAlias = Any
# Numbers, text and None, in lists and dictionaries, as they were loaded.
Json: TypeAlias = Any
# What a function returns that is known only when the program runs, such as that of a sweep.
Result: TypeAlias = Any
