"""What changes a model's rates from outside, such as the weather. A rate reads `now.<name>`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
