"""Noise processes, their Doléans–Dade factors and counter-based draws."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, submodules=["distributions"])
