"""Builds the two distributions, and installs them into environments outside the checkout."""

import shutil
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from tests.support.environments import CHECKOUT, Environment, run


@pytest.fixture(scope="session")
def source(tmp_path_factory):
    """A repository that holds the checkout's files as they are now, committed or not."""
    folder = tmp_path_factory.mktemp("source")
    listing = run("git", "-C", CHECKOUT, "ls-files", "-z", "-co", "--exclude-standard")
    for name in listing.split("\0"):
        if (CHECKOUT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, folder / name)
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
        subprocess.run([*git, *arguments], check=True, capture_output=True)
    return folder


@pytest.fixture(scope="session")
def client_wheel(source, tmp_path_factory):
    """The client's wheel, which `build` makes from the sdist, away from the repository."""
    folder = tmp_path_factory.mktemp("client-wheel")
    run(sys.executable, "-m", "build", "--outdir", folder, source / "client")
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="session")
def full_wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("full-wheel")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, source)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="session")
def newest(source, tmp_path_factory):
    """The client alone, from a git URL, with the newest libraries."""
    environment = Environment(tmp_path_factory.mktemp("newest"))
    environment.install(f"ripplerec-client @ git+file://localhost{source}#subdirectory=client")
    return environment


@pytest.fixture(scope="session")
def oldest(client_wheel, tmp_path_factory):
    """The client alone, from its wheel, in an app that pins each library to the lowest version."""
    if sys.version_info >= (3, 13):
        pytest.skip("NumPy 1.26 does not run on this Python")
    project = tomllib.loads((CHECKOUT / "client" / "pyproject.toml").read_text())["project"]
    pins = [
        f"{requirement.name}=={bound.version}"
        for requirement in map(Requirement, project["dependencies"])
        for bound in requirement.specifier
        if bound.operator == ">="
    ]
    environment = Environment(tmp_path_factory.mktemp("oldest"))
    environment.install(client_wheel, *pins)
    return environment


@pytest.fixture(scope="module", params=["oldest", "newest"])
def app(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def empty(newest, tmp_path):
    """An environment that has neither distribution, and borrows the client's libraries."""
    environment = Environment(tmp_path / "empty")
    for entry in newest.site_packages.iterdir():
        if not entry.name.startswith("ripplerec") and entry.suffix != ".dist-info":
            (environment.site_packages / entry.name).symlink_to(entry)
    return environment
