"""The command line: its commands, and what they print."""

from flexwright._cli.commands import main

__all__ = ["main"]
