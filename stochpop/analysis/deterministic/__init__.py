"""A model without its noise: demography, equilibria and their stability."""
