"""Finds the files that a folder or a pattern names, and tells from their names what they are.

A file's *name* here is its path within the export, with `/` between the folders.
"""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from ...store.errors import FileError

__all__: list[str] = []

MARKER = re.compile(
    r"_SUCCESS.*|_(committed|started)(_.*)?|_(common_)?metadata|_logs|_symlink_format_manifest"
    r"|.*\.(crc|metadata)|.*_\$folder\$|[0-9a-f-]{36}-manifest\.csv"
    r"|\.DS_Store|__MACOSX|\._.*|Thumbs\.db|desktop\.ini|~\$.*|\.~lock\..*|\.gitkeep",
    re.IGNORECASE,
)
"""Matches the name of a file or a folder that a tool writes for itself, and that has no rows."""
DOCUMENT = re.compile(
    r"(read_?me|licen[cs]e|copying|notice|changelog|citation)([-_][^.]*)?(\.txt)?"
    r"|(md5|sha\d+|check)sums?(\.txt)?|.*manifest(\.json)?"
    r"|.*\.(md|rst|pdf|html?|docx?|pptx?|rtf|png|jpe?g|gif|svg|py|ipynb|sh|pl|sql|md5|sha\d+)",
    re.IGNORECASE,
)
TABLE_LOG = (
    "the table's log is not followed, so rows that were since changed or deleted are read too; "
    "export the table as plain files to avoid that"
)
SPECIAL_FOLDERS = {
    "_temporary": "it is the output of a job that has not finished",
    "_delta_log": TABLE_LOG,
    ".hoodie": TABLE_LOG,
}
"""The folders that show something which the user should know, each with what that is."""
PARTITION = re.compile(r"([^=]+)=(.*)")
"""Matches the name of a folder that gives a column and its value, as Hive writes it."""
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
SERIAL = re.compile(
    r"(?<==)[^/]*(?=/)"  # a partition's value
    r"|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{16,}|\d+"
    r"|(?<=[x._-])[a-z]{2}(?=\.|$)"  # the letters that `split` counts with
)
"""Matches what differs between the names of one table's parts."""
COMPRESSED = re.compile(r"\.(gz|gzip|zst|zstd|bz2|xz)$", re.IGNORECASE)
PACKED = re.compile(rf"(\.tar)?{COMPRESSED.pattern}|\.(zip|tar|tgz)$", re.IGNORECASE)


def exclusion(name: str, is_folder: bool = False) -> tuple[str, str] | None:
    """Return why a file or a folder is not read, or None if it is read.

    Returns:
        The name up to the folder or file that is left out, and the reason.
        The reason is empty where there is nothing that the user could miss.
    """
    steps = name.split("/")
    for depth, step in enumerate(steps, 1):
        if step in SPECIAL_FOLDERS:
            reason = SPECIAL_FOLDERS[step]
        elif MARKER.fullmatch(step):
            reason = ""
        elif step.startswith((".", "_")) and step.strip(".") and not PARTITION.fullmatch(step):
            reason = "a name that starts with `.` or `_` is hidden"
        elif depth == len(steps) and not is_folder and DOCUMENT.fullmatch(step):
            reason = "it is no data file"
        else:
            continue
        return "/".join(steps[:depth]), reason
    return None


def natural_order(name: str) -> tuple[list[list[str | int]], str]:
    """Return a key that sorts names as people do, with `part-2` before `part-10`."""
    steps = [re.split(r"([0-9]{1,100})", step) for step in name.casefold().split("/")]
    return [[int(text) if at % 2 else text for at, text in enumerate(step)] for step in steps], name


def series_of(name: str) -> str:
    """Return a pattern that is the same for names that differ only in numbers, ids and dates."""
    return SERIAL.sub("#", COMPRESSED.sub("", name))


def packed_copies(names: list[str]) -> list[str]:
    """Return the names of the compressed files and archives that stand beside their contents."""
    others = {*names, *(name.partition("/")[0] for name in names)}
    return [name for name in names if PACKED.search(name) and PACKED.sub("", name) in others]


def partition_of(folders: list[str]) -> dict[str, str]:
    """Return the value of each column that the names of some folders give, as in `date=...`."""
    pairs = filter(None, map(PARTITION.fullmatch, folders))
    return {unquote(pair[1]): unquote(pair[2]).replace(NULL_PARTITION, "") for pair in pairs}


def split_pattern(path: Path) -> tuple[Path, str]:
    """Return the longest start of a path that exists, and the rest, which is a pattern or empty."""
    if not os.path.lexists(path):
        path = Path(os.path.expanduser(path))  # noqa: PTH111 (It leaves an unknown user alone.)
    root = next((each for each in (path, *path.parents) if os.path.lexists(each)), path)
    return root, "" if root == path else path.relative_to(root).as_posix()


def file_names(root: Path, pattern: str) -> list[str]:
    """Return the names of the files below a folder, in natural order.

    A folder that is left out is named in place of its files. A file with two names is named once.

    Args:
        root: The folder.
        pattern: A glob of the files and folders to take, or nothing for all of them.

    Raises:
        FileError: Nothing matches the pattern.
        OSError: A folder cannot be listed.
    """
    matches = [""]
    if pattern:
        matches = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207 (as in a shell)
    if not matches:
        is_pattern = glob.escape(pattern) != pattern
        raise FileError("no file matches it" if is_pattern else "No such file or directory")
    seen: set[str] = set()
    names = [name for match in sorted(matches) for name in _walk(root, match.rstrip("/"), seen)]
    return sorted(names, key=natural_order)


def _walk(root: Path, name: str, seen: set[str]) -> Iterator[str]:
    path = root / name
    real_path = os.path.realpath(path)
    if real_path in seen:
        return
    if not path.is_dir():
        if not exclusion(name):
            seen.add(real_path)
        yield name
    elif exclusion(name, is_folder=True):
        if any(path.iterdir()):
            yield name
    else:
        seen.add(real_path)
        for child in sorted(path.iterdir()):
            yield from _walk(root, f"{name}/{child.name}".lstrip("/"), seen)
