"""The `fbsnns` command."""

from fbsnns.cli.program import main

__all__ = ["main"]
