"""The stepper for a `ClassModel`, and its memory."""
