"""Noise, the time grid, the one path step, and the discounted sums along paths."""
