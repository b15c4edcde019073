"""Noise processes, their Doléans–Dade factors and counter-based draws."""
