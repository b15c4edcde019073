"""The step that serves any mixed and timed compartments."""
