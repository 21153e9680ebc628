"""How each page of the manual lays out the results in `benchmarks/results`."""
