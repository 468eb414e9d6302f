"""Formats 1 to 3, turned into format 4 as they are read. Nothing here writes to a folder.

Format 1 is release 03800aa, format 2 is bcfe8c1, and format 3 is a93604e. They stored u only as
weights, so u is rebuilt from its form and then frozen. `retired.py` keeps the forward pass of each
form that training no longer uses.
"""

from fbsnns.migrations.folders import checkpoint, finished, in_todays_terms
from fbsnns.migrations.hashes import had_hash, warn_of_unseen_edits
from fbsnns.migrations.models import model_from

__all__ = [
    "checkpoint",
    "finished",
    "had_hash",
    "in_todays_terms",
    "model_from",
    "warn_of_unseen_edits",
]
