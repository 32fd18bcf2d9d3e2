"""Measurements. Run each from blackbox/ with `python -m benchmarks.NAME`."""
