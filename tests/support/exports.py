"""Writes tables in the containers that exports come in."""

import bz2
import csv
import gzip
import io
import json
import lzma
import tarfile
import zipfile
from pathlib import Path

import fastavro
import openpyxl
import pyarrow.parquet

from ripplerec.stream.files import EventFile, FileOptions
from ripplerec.stream.files.unpacking import zstd

CODECS = {
    "gzip": gzip.compress,
    "zstd": zstd.compress,
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
}


def as_bytes(content):
    return content if isinstance(content, bytes) else content.encode()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(as_bytes(content))
            archive.addfile(entry, io.BytesIO(as_bytes(content)))
    return buffer.getvalue()


def as_csv(names, rows):
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([names, *rows] if names else rows)
    return text.getvalue().encode()


def records(names, rows):
    return [dict(zip(names, row, strict=True)) for row in rows]


def as_json(names, rows):
    return "".join(json.dumps(record) + "\n" for record in records(names, rows)).encode()


def as_parquet(names, rows):
    buffer = io.BytesIO()
    columns = {name: [row[place] for row in rows] for place, name in enumerate(names)}
    pyarrow.parquet.write_table(pyarrow.table(columns), buffer)
    return buffer.getvalue()


def as_avro(names, rows, codec="deflate"):
    kinds = ["null", "string", "long", "double"]
    fields = [{"name": name, "type": kinds} for name in names]
    buffer = io.BytesIO()
    schema = {"type": "record", "name": "Row", "fields": fields}
    fastavro.writer(buffer, schema, records(names, rows), codec)
    return buffer.getvalue()


def workbook(sheets, hidden=(), epoch=None):
    """Return a workbook with the given rows in each sheet. A tuple is a value and its format."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for number, row in enumerate(rows, 1):
            for column, value in enumerate(row, 1):
                cell = sheet.cell(number, column)
                if isinstance(value, tuple):
                    cell.value, cell.number_format = value
                else:
                    cell.value = value
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def as_workbook(names, rows):
    return workbook({"Log": [names, *rows]})


def with_sheet_xml(book, old, new):
    """Return a workbook with some of its first sheet's XML replaced."""
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    sheet = files["xl/worksheets/sheet1.xml"]
    assert old in sheet, sheet
    return zipped(files | {"xl/worksheets/sheet1.xml": sheet.replace(old, new)})


def write(files, folder="export"):
    for name, content in files.items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(as_bytes(content))


def read_path(path, **options):
    file = EventFile(path, FileOptions(**options))
    return list(file), file.report


def read(content, **options):
    """Return the events and the report of a file, or of a folder if `content` is a dictionary."""
    write(content) if isinstance(content, dict) else write({"export": content}, ".")
    return read_path("export", **options)
