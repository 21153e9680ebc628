"""Saved results: plain data under a format number."""
