"""Many paths: chunks, cores and what is recorded of them."""
