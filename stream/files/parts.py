"""Finds the parts of an export: the files and sheets in its folders, archives and compression.

All that is packed is unpacked once here, without being parsed. That is quick, so an export that is
damaged or expands too far is refused before any time is spent on its rows.
"""

import io
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from fnmatch import fnmatchcase
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from ...store.errors import FileError
from . import archives, folders
from .archives import ArchiveMember
from .options import FileOptions, FileReport
from .spans import Cursor, Span, Spool
from .unpacking import Chunks, ExpansionLimit, buffered, chunks_of, codec_of, decompressed
from .workbooks import WorkbookReader, check_workbook, is_workbook

__all__: list[str] = []

MAX_LAYERS = 6
"""How many layers of archives and compression may lie around a part. A .tar.gz is two."""
PARQUET_MAGIC = b"PAR1"


class ExportPart(NamedTuple):
    """One file or sheet of an export.

    Attributes:
        name: Its path within the export, or nothing if it is the export.
        chunks: Returns its unpacked bytes from their start.
        span: The same bytes, if they can be read by seeking. Those of Parquet always can.
        partition: The columns that the names of its folders give.
        sheet_rows: Returns its numbered rows, if it is a sheet.
    """

    name: str
    chunks: Callable[[], Chunks]
    span: Span | None = None
    partition: Mapping[str, str] = {}
    sheet_rows: Callable[[], Iterator[tuple[int, list[str]]]] | None = None


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the name of a part before the cause of any error in reading it."""
    try:
        yield
    except (FileError, UnicodeError, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        raise FileError(f"{name}: {cause}" if name else str(cause)) from None


class PartFinder:
    """Lists the parts of one export, which can be read until it is closed.

    Its methods raise `FileError` if the export is damaged or past a limit.

    Args:
        options: The user's options, which may name a sheet.
        report: Where doubts about a workbook are noted.

    Attributes:
        limit: The count of what has been unpacked.
        left_out: The reason for each file or sheet that is no part, by its name.
    """

    def __init__(self, options: FileOptions, report: FileReport) -> None:
        self.limit = ExpansionLimit()
        self.left_out: dict[str, str] = {}
        self._sheet = options.sheet
        self._report = report
        self._spool = Spool()
        self._workbooks = WorkbookReader()
        self._members = 0
        self._member_pattern = ""
        self._files: list[Span] = []

    @property
    def share_read(self) -> float | None:
        """About what share of the export's bytes has been read, or None if it is a pipe."""
        size = sum(span.size for span in self._files)
        read = sum(span.cursor.position for span in self._files if span.cursor)
        return read / size if size else None

    def in_path(self, path: Path) -> list[ExportPart]:
        """Return the parts of a file, a folder, a pattern, or a pattern within an archive."""
        root, pattern = folders.split_pattern(path)
        if not root.is_dir():
            self._member_pattern = pattern
            return list(self._in_file(root, ""))
        names = folders.file_names(root, pattern)
        names = [name for name in names if self._takes(name, is_folder=(root / name).is_dir())]
        if not names:
            raise self._nothing_to_read()
        if twice := folders.packed_copies(names):
            self._report.warn(
                f"{_printable(twice[0])} is read beside a file of the same name that is not "
                "packed: if one is a copy, remove it, or its rows count twice"
            )
        return [part for name in names for part in self._in_file(root / name, name)]

    def in_pipe(self, chunks: Chunks) -> list[ExportPart]:
        """Return the parts in some bytes that can only be read once, and have been counted."""
        span = self._spool.keep(chunks)
        return list(self._in(ExportPart("", span.chunks, span), span.chunks(), 0))

    def close(self) -> None:
        """Delete the temporary copies."""
        self._workbooks = WorkbookReader()
        self._spool.close()

    def _takes(self, name: str, is_folder: bool = False) -> bool:
        """Return whether a file is read, by its name, and note it if it is not."""
        exclusion = folders.exclusion(name, is_folder)
        if exclusion and exclusion[1]:
            self.left_out[_printable(exclusion[0])] = exclusion[1]
        return not exclusion

    def _nothing_to_read(self) -> FileError:
        others = ", ".join(f"{name} ({reason})" for name, reason in self.left_out.items())
        return FileError(f"it has no data files{', only ' if others else ''}{others:.400}")

    def _in_file(self, path: Path, name: str) -> Iterator[ExportPart]:
        name = _printable(name)
        with naming(name):
            span = Span(path, 0, path.stat().st_size, Cursor())
        if not path.is_file():
            self.left_out[name] = "it is no regular file"
            return
        self._files.append(span)
        # Above the export, only the folders next to it can be a table's partitions.
        steps = path.parent.parts
        below = len(steps) - name.count("/")
        above = list(takewhile(folders.PARTITION.fullmatch, reversed(steps[:below])))
        partition = folders.partition_of([*reversed(above), *steps[below:]])
        part = ExportPart(name, span.chunks, span, partition)
        yield from self._in(part, self._stored(span), 0)

    def _stored(self, span: Span) -> Chunks:
        return span.chunks() if span.is_copy else self.limit.packed(span.chunks())

    def _in(self, file: ExportPart, counted: Chunks, layers: int) -> Iterator[ExportPart]:
        """Yield the parts in a file, whose bytes `counted` yields within the limit."""
        with naming(file.name):
            if layers > MAX_LAYERS:
                raise FileError(f"it is nested past the limit of {MAX_LAYERS} layers: unpack it")
            data = buffered(counted)
            head = data.peek(1)
            codec = codec_of(head)
            is_archive = archives.is_zip(head) or archives.is_tar(head)
            if not (codec or is_archive) and self._member_pattern:
                raise FileError("Not a directory")
            if not codec and not file.span:
                file = self._checked(file, data, is_archive or head.startswith(PARQUET_MAGIC))
        if codec:
            packed = file.chunks
            inner = file._replace(chunks=lambda: decompressed(packed(), codec), span=None)
            unpacked = self.limit.unpacked(decompressed(chunks_of(data), codec))
            yield from self._in(inner, unpacked, layers + 1)
        elif is_archive:
            yield from self._in_archive(file, archives.is_zip(head), layers)
        elif head:
            yield file

    def _checked(self, file: ExportPart, data: io.BufferedReader, seeks: bool) -> ExportPart:
        """Unpack a file to its end, and keep a copy if it `seeks`, and so cannot be streamed."""
        if not seeks:
            deque(chunks_of(data), maxlen=0)
            return file
        span = self._spool.keep(chunks_of(data))
        return file._replace(chunks=span.chunks, span=span)

    def _in_archive(self, archive: ExportPart, is_zip: bool, layers: int) -> Iterator[ExportPart]:
        assert archive.span
        with naming(archive.name):
            if is_zip:
                members = archives.zip_members(archive.span)
                links: list[str] = []
            else:
                members, links = archives.tar_members(archive.span)
            self._members += len(members)
            if self._members > archives.MAX_MEMBERS:
                raise FileError(archives.TOO_MANY_MEMBERS)
            if is_workbook(members):
                check_workbook(members, self.limit, self._report)
                yield from self._sheets(archive, archive.span)
                return
            for link in links:
                self.left_out[_joined(archive.name, link)] = "it is no regular file"
            members = self._chosen(archive, members)
            if not (members or archive.name):
                raise self._nothing_to_read()
            if is_zip:
                packed_size = 0 if archive.span.is_copy else archive.span.size
                self.limit.check(packed_size, sum(member.size for member in members))
        for member in members:
            partition = {**archive.partition, **folders.partition_of(member.name.split("/")[:-1])}
            name = _joined(archive.name, member.name)
            part = ExportPart(name, member.chunks, None if is_zip else member.span, partition)
            counted = member.unpacked(self._stored(member.span))
            yield from self._in(
                part, self.limit.unpacked(counted) if is_zip else counted, layers + 1
            )

    def _chosen(self, archive: ExportPart, members: list[ArchiveMember]) -> list[ArchiveMember]:
        """Return the members to read, in natural order. A pattern is for the outermost archive."""
        pattern = self._member_pattern
        self._member_pattern = ""
        if pattern:
            names = ", ".join(member.name for member in members[:20])
            members = [member for member in members if _matches(member.name, pattern)]
            if not members:
                raise FileError(f"the archive has no such member, but {names:.300}")
        members = [each for each in members if self._takes(_joined(archive.name, each.name))]
        return sorted(members, key=lambda member: folders.natural_order(member.name))

    def _sheets(self, workbook: ExportPart, span: Span) -> Iterator[ExportPart]:
        if self._member_pattern:
            raise FileError("it is a workbook: name its sheet with --sheet")
        sheets = self._workbooks.sheets(span)
        titles = list(sheets)
        if self._sheet is not None:
            wanted = self._sheet.strip().casefold()
            titles = [title for title in sheets if title.strip().casefold() == wanted]
            if not titles:
                raise FileError(f"--sheet {self._sheet!r}: its sheets are {list(sheets)!r:.300}")
        for title in titles:
            name = f"{workbook.name} sheet {title!r}".lstrip() if len(sheets) > 1 else workbook.name
            if sheets[title] or self._sheet is not None:
                rows = partial(self._workbooks.rows, span, title)
                yield workbook._replace(name=name, sheet_rows=rows)
            else:
                self.left_out[name] = "it is hidden, and only --sheet reads a hidden sheet"


def _matches(name: str, pattern: str) -> bool:
    """Return whether a pattern names a member or a folder of it, at any depth."""
    is_literal = f"/{pattern}/" in f"/{name}/"
    return is_literal or fnmatchcase(f"/{name}/", f"*/{pattern.replace('**/', '')}/*")


def _joined(archive: str, member: str) -> str:
    return _printable(f"{archive}/{member.removeprefix('./')}".lstrip("/"))


def _printable(name: str) -> str:
    """Return a file's name with `?` for each byte that is not UTF-8."""
    return name.encode(errors="replace").decode()
