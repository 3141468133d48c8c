"""The command line."""

from jtail.cli._main import main

__all__ = ["main"]
