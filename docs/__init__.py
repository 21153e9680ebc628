"""The manual, and the code that builds its tables."""
