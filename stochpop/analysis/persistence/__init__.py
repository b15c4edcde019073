"""Growth when rare, and the long run."""
