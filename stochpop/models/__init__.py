"""What is simulated: models, rates and starts. No stepping."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, submodules=["kernels", "laws"])
