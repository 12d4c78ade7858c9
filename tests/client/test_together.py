"""The client and the full distribution in one environment."""

from pathlib import Path
from zipfile import ZipFile

import pytest

PRINT_ORIGINS = """
import sys
from ripplerec.store import AsyncReader, Reader
from ripplerec.stream import Producer

for name, module in sys.modules.items():
    if name.startswith("ripplerec."):
        print(module.__file__)
"""


def assert_imports_from(folder, environment, **variables):
    """All modules behind the readers and the producer come from one folder."""
    files = map(Path, environment.python("-c", PRINT_ORIGINS, **variables).splitlines())
    assert {file.relative_to(folder).parts[0] for file in files} == {"store", "stream"}


def full_folder(parent):
    return parent / "ripplerec"


def client_folder(parent):
    return parent / "ripplerec" / "_client" / "ripplerec"


def test_they_own_no_file_in_common(client_wheel, full_wheel):
    with ZipFile(client_wheel) as client, ZipFile(full_wheel) as full:
        assert not set(client.namelist()) & set(full.namelist())


@pytest.mark.parametrize("is_client_first", [True, False])
def test_the_full_one_wins_and_uninstalling_the_later_one_leaves_the_other(
    empty, client_wheel, full_wheel, is_client_first
):
    for wheel in (client_wheel, full_wheel) if is_client_first else (full_wheel, client_wheel):
        empty.install("--no-deps", wheel)
    assert_imports_from(full_folder(empty.site_packages), empty)
    if is_client_first:
        for name in ("store", "incremental"):  # pip leaves compiled kernels behind.
            (full_folder(empty.site_packages) / name / "__pycache__" / "kernels").mkdir(
                parents=True, exist_ok=True
            )
        empty.uninstall("ripplerec")
        assert_imports_from(client_folder(empty.site_packages), empty)
    else:
        empty.uninstall("ripplerec-client")
        assert_imports_from(full_folder(empty.site_packages), empty)


def test_an_editable_full_distribution_wins(empty, client_wheel, source):
    empty.install("--no-deps", client_wheel, "--editable", source)
    assert_imports_from(source, empty)


def test_each_may_be_in_a_target_folder_of_its_own(empty, source, full_wheel, tmp_path):
    client = tmp_path / "client"
    full = tmp_path / "full"
    empty.install("--no-deps", "--target", client, source / "client")
    assert_imports_from(client_folder(client), empty, PYTHONPATH=str(client))
    empty.install("--no-deps", "--target", full, full_wheel)
    for path in (f"{client}:{full}", f"{full}:{client}"):
        assert_imports_from(full_folder(full), empty, PYTHONPATH=path)
