"""The command line."""

from fpfpipe.cli.commands import main

__all__ = ["main"]
