"""Fitting a population model: the search, its intervals and its result."""
