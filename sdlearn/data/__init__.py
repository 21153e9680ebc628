"""Frames and formulas to validated arrays: the only place that knows patsy and dtypes."""
