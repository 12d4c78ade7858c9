"""Joins the two distributions, `ripplerec` and `ripplerec-client`, under one import name.

The client installs this file as `ripplerec/__init__.py`, which the full distribution does not have,
and its modules in a private folder. So the two own no file in common, and either can be removed
without breaking the other. Where both are installed, every module comes from the full one.
"""

import pkgutil
import sys
from importlib.util import find_spec
from pathlib import Path

__all__: list[str] = []

_CLIENT_FOLDER = str(Path(__file__).parent / "_client" / "ripplerec")


class _MissingModuleFinder:
    """Explains the failure to import a module of ours that no other finder has found."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name.startswith("ripplerec."):
            # With `name` set, `from ripplerec.stream import worker` would discard this message.
            raise ModuleNotFoundError(
                f"No module named {name!r} in ripplerec-client, which has only the readers and "
                "the producer. The engine, the worker and the command are in the full "
                "distribution, `ripplerec`, which can be installed beside it."
            )


def _has_full_distribution() -> bool:
    spec = find_spec("ripplerec.incremental")
    # An uninstall can leave a folder of caches behind, which is found too, but has no origin.
    return spec is not None and spec.origin is not None


# The full distribution may be elsewhere on `sys.path`, as in another layer on AWS Lambda.
__path__ = [
    folder for folder in pkgutil.extend_path(__path__, __name__) if folder != _CLIENT_FOLDER
]
if not _has_full_distribution():
    __path__ = [_CLIENT_FOLDER]
    sys.meta_path.append(_MissingModuleFinder)
