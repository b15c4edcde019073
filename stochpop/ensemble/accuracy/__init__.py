"""Measuring the error that the step causes, and choosing a step that serves."""
