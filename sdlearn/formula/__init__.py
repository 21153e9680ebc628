"""The models under lower-case names; see `sdlearn.formula.api`."""
