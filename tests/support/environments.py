"""Virtual environments, in which tests install the distributions as users do."""

import os
import subprocess
import sys
import venv
from importlib.metadata import distributions
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]


def run(*command, **variables):
    """Run a command with some more variables, and return its output. It must succeed.

    It does not inherit the variables through which it might find the checkout.
    """
    inherited = {
        name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "MYPYPATH")
    }
    done = subprocess.run(
        list(map(str, command)), env=inherited | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Environment:
    """A new virtual environment in a folder. It starts empty, without even pip."""

    def __init__(self, folder):
        venv.create(folder, symlinks=True)
        self.executable = folder / "bin" / "python"
        self.site_packages = next(folder.glob("lib/*/site-packages"))

    def install(self, *arguments):
        self._pip("install", "--no-compile", *arguments)

    def uninstall(self, name):
        self._pip("uninstall", "--yes", name)

    def versions(self):
        """Return the version of each installed distribution, by its name."""
        installed = distributions(path=[str(self.site_packages)])
        return {each.name.lower(): each.version for each in installed}

    def python(self, *arguments, **variables):
        """Run Python, and return its output. A deprecated use of a library by us is an error."""
        strict = "import warnings; warnings.filterwarnings('error', module='ripplerec')\n"
        (self.site_packages / "strict.pth").write_text(strict)
        # Bytecode makes later runs quick, and gives an uninstall something to leave behind.
        return run(self.executable, "-P", *arguments, PYTHONDONTWRITEBYTECODE="", **variables)

    def _pip(self, *arguments):
        pip = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
        run(*pip, "--python", self.executable, *arguments)
