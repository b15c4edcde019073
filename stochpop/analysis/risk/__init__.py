"""The risk of quasi-extinction."""
