"""Fitting a law of mortality to deaths by age."""
