"""Runs each analysis of a fit, and gives the numbers and words that results hold."""
