"""What is done to a population at given times: harvests, releases and ceilings."""
