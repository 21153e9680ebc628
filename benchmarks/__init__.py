"""Long simulations and timings. Each module is one command: ``python -m benchmarks.NAME``."""
