"""What every kind of model shares."""

from typing import Any

import equinox as eqx
import jax

from stochpop.core.checks import check_kind
from stochpop.core.errors import InputError
from stochpop.core.parameters import Checked
from stochpop.noise.base import Noise, check_noise, terms_of


class Model(Checked):
    """A population's rates and noise. Immutable, and a pytree."""

    noise: Noise | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_noise(self.noise)

    def _refuse_staged_noise(self, remedy: str) -> None:
        for term in terms_of(self.noise):
            if term.on != "all":
                raise InputError(
                    f"noise = {term!r} acts on {term.on}, but this model has no stages; {remedy}."
                )

    @property
    def quantities(self) -> tuple[str, ...]:
        """The names that the model's rates can read from `now`."""
        return ("time", "total", "juveniles", "adults")

    @property
    def sizes(self) -> tuple[str, ...]:
        return tuple(name for name in self.quantities if name not in ("time", "memory"))

    @property
    def oldest(self) -> float:
        return getattr(self, "max_age", 0.0)

    def longest_step(self, dt: float) -> float:
        return dt


@jax.tree_util.register_static
class NoDelay(float):
    """A maturation of exactly 0. It selects another equation, so it is not a leaf to be traced."""


def mark_no_delay(maturation: Any) -> Any:
    return NoDelay() if isinstance(maturation, float) and maturation == 0 else maturation


def check_model(model: Any) -> None:
    fitted = "its .model or its .uncertain_model()" if hasattr(model, "uncertain_model") else ""
    check_kind("model", model, Model, fitted or "a model such as sp.nicholson(...)")
