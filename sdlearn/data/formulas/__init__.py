"""Formulas: their terms, and their design on fitted rows and on new ones."""
