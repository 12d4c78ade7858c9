"""Reads events from files as people have them."""

from .options import BadRow, FileOptions, FileReport
from .reader import EventFile

__all__ = ["BadRow", "EventFile", "FileOptions", "FileReport"]
