"""What a model implies: demography, stability, extinction and persistence."""
