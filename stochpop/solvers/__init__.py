"""One pure stepper for each kind of model, all behind `base.Solver`."""
