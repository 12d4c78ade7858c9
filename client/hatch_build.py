"""Builds `ripplerec-client` from the sources of the full distribution.

The client gets the modules that it offers, and all that those import, directly or not.
"""

import ast
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

OFFERED = ("store/__init__.py", "store/serving/*.py", "stream/__init__.py")
"""Apps import these. Names that they load lazily count, by their imports for type checkers."""
SDIST_FOLDER = "sources"
"""An sdist has its modules here, since it cannot reach the checkout."""
WHEEL_FOLDER = "ripplerec/_client/ripplerec"
"""A wheel has its modules here. package/__init__.py says why."""


class ClientSourcesHook(BuildHookInterface):
    """Adds the client's modules to a wheel or an sdist."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Name each file, with its place in the archive, in `build_data`."""
        project = Path(self.root).resolve()
        is_from_sdist = (project / SDIST_FOLDER).is_dir()
        sources = project / SDIST_FOLDER if is_from_sdist else project.parent
        destination = SDIST_FOLDER if self.target_name == "sdist" else WHEEL_FOLDER
        for file in client_files(sources):
            relative_path = file.relative_to(sources).as_posix()
            build_data["force_include"][str(file)] = f"{destination}/{relative_path}"


def client_files(sources: Path) -> list[Path]:
    """Return the client's modules and `py.typed` markers, from the folder that has `store/`."""
    unvisited = [file for pattern in OFFERED for file in sources.glob(pattern)]
    modules = set()
    while unvisited:
        module = unvisited.pop()
        if module not in modules:
            modules.add(module)
            unvisited += _enclosing_packages(module, sources)
            unvisited += _imported_modules(module)
    markers = {module.with_name("py.typed") for module in modules}
    return sorted(modules | set(filter(Path.is_file, markers)))


def _enclosing_packages(module: Path, sources: Path) -> list[Path]:
    folders = module.relative_to(sources).parents[:-1]
    return [sources / folder / "__init__.py" for folder in folders]


def _imported_modules(module: Path) -> Iterator[Path]:
    """Yield the files of ours that a module imports anywhere. All such imports are relative."""
    for node in ast.walk(ast.parse(module.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.level:
            package = module.parents[node.level - 1]
            origin = package.joinpath(*(node.module or "").split("."))
            # In `from .ranking import pixie`, the imported name is a module too.
            for path in [origin, *(origin / alias.name for alias in node.names)]:
                yield from filter(_exists, [path / "__init__.py", path.with_suffix(".py")])


def _exists(file: Path) -> bool:
    """Return whether a file exists under exactly this spelling, on any file system."""
    return file.is_file() and any(file.name == sibling.name for sibling in file.parent.iterdir())
