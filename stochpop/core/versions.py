"""The versions of the software that a result depends on."""

import platform
from importlib import metadata

import stochpop


def versions() -> dict[str, str]:
    ours = {"stochpop": stochpop.__version__, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in ("jax", "jaxlib", "equinox", "numpy")}
