"""Turns `.proto` text and descriptors into a complete descriptor set, with protoc.

protoc runs in a process of its own, since it writes its errors to the standard error stream, and
ends the process on some faults.
"""

import base64
import re
import signal
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError

from ..faults import SchemaError, one_line
from ..schema_file import read_schema_file
from .builtin_imports import CONFLUENT_FILES, google_folders
from .map_entries import mark_entries, marked_text, restore_entries

__all__: list[str] = []

PROTOC_SECONDS = 60
ROOT_NAME = "registered-schema.proto"
"""A registry's schema has no file name, so it is given this one."""

_IMPORT_PATH = re.compile(r"(?!.*\.\.)\w[\w .+@-]{0,199}(/\w[\w .+@-]{0,199}){0,15}", re.ASCII)


def compile_file(path: str) -> list[FileDescriptorProto]:
    """Return the descriptors of a `.proto` file or a descriptor set, each after its imports.

    Imports are sought in the file's folder, and then in each folder above it.

    Raises:
        SchemaError: The file is neither, or does not compile.
        OSError: It cannot be read, or protoc cannot run.
    """
    file = Path(path).absolute()
    content = read_schema_file(path)
    described = [] if file.suffix == ".proto" else _descriptor_set(content)
    if described and _is_complete(described):
        return described
    roots = [each.name for each in described] or [f"./{file.name}"]
    folders = [".", *("../" * level for level in range(1, len(file.parents)))]
    with TemporaryDirectory(prefix="ripplerec-") as scratch:
        return _run_protoc(Path(scratch), file.parent, folders, described, roots)


def compile_registered(text: str, references: dict[str, str]) -> list[FileDescriptorProto]:
    """Return the descriptors of a registry's schema, which comes last, after its imports.

    Args:
        text: The schema as `.proto` text, or as a file's descriptor in Base64.
        references: The schemas that it imports, in either form, by the paths that imports give.

    Raises:
        SchemaError: It does not compile.
        OSError: protoc cannot run.
    """
    described = []
    with TemporaryDirectory(prefix="ripplerec-") as scratch:
        sources = Path(scratch, "sources")
        sources.mkdir()
        for name, source in {**references, ROOT_NAME: text}.items():
            if name.startswith("google/protobuf/"):
                continue  # Some producers register these, in a form that protoc does not take.
            if not _IMPORT_PATH.fullmatch(name):
                raise SchemaError(f"its reference {name!r:.100} is no plain relative path")
            if descriptor := _base64_descriptor(source):
                descriptor.name = name
                mark_entries(descriptor)
                described.append(descriptor)
                continue
            try:
                _write(sources / name, marked_text(source))
            except (FileExistsError, NotADirectoryError, IsADirectoryError):
                raise SchemaError(f"its reference {name!r:.100} clashes with another") from None
        compiled = _run_protoc(Path(scratch), Path(scratch), [sources.name], described, [ROOT_NAME])
    for file in compiled:
        restore_entries(file)
    return compiled


def _run_protoc(
    scratch: Path,
    workdir: Path,
    folders: list[str],
    described: list[FileDescriptorProto],
    roots: list[str],
) -> list[FileDescriptorProto]:
    """Compile the files `roots`, which are in `described` or in `folders` from `workdir`."""
    for name, text in CONFLUENT_FILES.items():
        _write(scratch / "builtin" / name, text)
    given = scratch / "given.pb"
    given.write_bytes(FileDescriptorSet(file=described).SerializeToString())
    output = scratch / "compiled.pb"
    if any(root.startswith(("-", "@")) or "\0" in root for root in roots):
        raise SchemaError("a file in it has a name that is no plain relative path")
    arguments = [
        *(f"-I{folder}" for folder in [*folders, scratch / "builtin"]),
        *(f"-I{prefix}={folder}" for prefix, folder in google_folders().items()),
        *([f"--descriptor_set_in={given}"] if described else []),
        *("--include_imports", f"--descriptor_set_out={output}"),
    ]
    errors = _protoc_errors([*arguments, *roots], workdir)
    if not errors:
        return list(FileDescriptorSet.FromString(output.read_bytes()).file)
    # The schema is at fault only if protoc works here, which a file that is known to be good shows.
    _write(scratch / "check" / ROOT_NAME, 'syntax = "proto3";')
    if _protoc_errors(["-Icheck", f"--descriptor_set_out={output}", ROOT_NAME], scratch):
        raise OSError(f"protoc does not work: {errors}")
    raise SchemaError(f"it does not compile: {errors.replace(f'{ROOT_NAME}:', 'line ')}")


def _protoc_errors(arguments: list[str], workdir: Path) -> str:
    """Run protoc, and return its first errors, or "". Raise `OSError` if it does not finish."""
    try:
        done = subprocess.run(
            # With -P, no module is imported from `workdir`.
            [sys.executable, "-P", "-m", "grpc_tools.protoc", *arguments],
            cwd=workdir,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=PROTOC_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise TimeoutError(f"protoc took over {PROTOC_SECONDS} s") from None
    if done.returncode == 0:
        return ""
    if done.returncode < 0 and -done.returncode not in (signal.SIGSEGV, signal.SIGABRT):
        raise OSError(f"protoc was ended by signal {-done.returncode}")
    lines = done.stderr.decode(errors="replace").splitlines()
    errors = [line for line in lines if "warning:" not in line.lower()]
    return one_line(" ".join(errors[:2])) or f"protoc ended with status {done.returncode}"


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode())


def _descriptor_set(content: bytes) -> list[FileDescriptorProto]:
    """Return the files in a descriptor set, or none if the bytes are not one."""
    try:
        files = list(FileDescriptorSet.FromString(content).file)
    except DecodeError:
        return []
    return files if all(isinstance(file.name, str) and file.name for file in files) else []


def _base64_descriptor(text: str) -> FileDescriptorProto | None:
    try:
        descriptor = FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, DecodeError):
        return None
    return descriptor if descriptor.ByteSize() else None


def _is_complete(files: list[FileDescriptorProto]) -> bool:
    """Return whether each file comes after all that it imports."""
    earlier: set[str] = set()
    for file in files:
        if not earlier.issuperset(file.dependency):
            return False
        earlier.add(file.name)
    return True
