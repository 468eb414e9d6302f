"""Benchmarks of speed and full-size accuracy."""
