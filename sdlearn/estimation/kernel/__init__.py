"""Non-linear rules: the centred regression on other columns, under a Gaussian prior."""
