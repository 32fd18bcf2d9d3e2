"""Measurements. Run each from interop/ with `python -m benchmarks.NAME`."""
