"""A description's two compartments, as the steppers for two stages see them."""

from typing import NamedTuple

from jaxtyping import Array

from stochpop.core.programs import Constant, Program
from stochpop.models.description import Compartment


class Pair(NamedTuple):
    young: Compartment
    grown: Compartment

    @property
    def fertility(self) -> Program | Constant:
        return self.grown.births[self.young.name]

    def sizes(self, young: Array, grown: Array) -> dict[str, Array]:
        return {self.young.name: young, self.grown.name: grown, "total": young + grown}
