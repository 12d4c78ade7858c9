"""The HTTP API and the console: a stateless layer over `AsyncReader` and `Producer`."""

from .app import create_app

__all__ = ["create_app"]
