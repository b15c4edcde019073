"""Sharing out paths and adding up their results. Nothing here knows of populations."""
