"""Observed data, likelihoods and fits."""
