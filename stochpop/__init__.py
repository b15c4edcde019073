"""Age-structured populations with noisy mortality.

The names listed in `__init__.pyi` are the public interface; the modules behind them are private.
They load on first use, so that `stochpop --help` does not wait for JAX.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
