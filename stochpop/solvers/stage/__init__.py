"""The steppers for a `StageModel`, with a delay and without."""
