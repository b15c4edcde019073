"""Any analysis at many values of the parameters."""
