"""Experiment files and results."""
