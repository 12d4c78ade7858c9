"""Runs the `ripplerec` command, for `python -m ripplerec.cli`."""

from . import main

main()
