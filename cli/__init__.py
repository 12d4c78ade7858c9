"""The `ripplerec` command."""
