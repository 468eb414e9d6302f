"""Noise, time steps, steering, and the survey that pilot paths make."""
