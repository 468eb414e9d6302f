"""The figures of Raissi, arXiv 1804.07010, each drawn from a run folder."""
