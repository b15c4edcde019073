"""The steppers for an `AgeModel`, and how they read its rates."""
