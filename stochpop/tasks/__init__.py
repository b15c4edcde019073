"""What the tables of an experiment file ask for."""
