"""Judging arms and rules: doubly robust scores, effects, value, calibration and Qini."""
