"""The clocks of the records that drivers hold."""

from collections.abc import Mapping

import jax

from stochpop.drivers.base import Driver
from stochpop.drivers.series import Series


def clocks_of(drivers: Mapping[str, Driver]) -> dict[str, str | None]:
    """As `check_same_clock` takes them."""
    return {
        f"the driver {name}": part.clock
        for name, driver in drivers.items()
        for part in jax.tree.leaves(driver, is_leaf=lambda node: isinstance(node, Series))
        if isinstance(part, Series)
    }
