"""Folds, learners, propensity, main effect, variance: arrays in, held-out predictions out."""
