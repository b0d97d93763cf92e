"""Measurements. Run each as `python -m benchmarks.NAME`; the docs hold the figures."""
