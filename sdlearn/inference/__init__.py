"""Covariances, tests, inference after selection, and the value of a rule."""
