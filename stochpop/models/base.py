"""What every kind of model shares."""

from typing import Any

import equinox as eqx
import jax

from stochpop.core.parameters import Checked
from stochpop.noise.base import Noise, check_noise


class Model(Checked):
    """A population's rates and noise. Immutable, and a pytree."""

    noise: eqx.AbstractVar[Noise | None]

    def __check_init__(self) -> None:
        check_noise(self.noise)

    @property
    def quantities(self) -> tuple[str, ...]:
        """What the model's rates can read from `now`."""
        return ("time", "total", "juveniles", "adults")


@jax.tree_util.register_static
class NoDelay(float):
    """A maturation of exactly 0. It selects another equation, so it is not a leaf to be traced."""


def mark_no_delay(maturation: Any) -> Any:
    return NoDelay() if isinstance(maturation, float) and maturation == 0 else maturation
