"""Deque's accessibility checker, which npm fetches into build/ on first use."""

import subprocess
import tarfile
import tempfile
from pathlib import Path

VERSION = "4.14.1"
BUILD = Path(__file__).parents[2] / "build"
FETCH_SECONDS = 120


def axe_script():
    script = BUILD / f"axe-{VERSION}.js"
    if not script.exists():
        BUILD.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILD) as folder:
            line = ["npm", "pack", "--silent", f"axe-core@{VERSION}"]
            subprocess.run(
                line, cwd=folder, check=True, stdout=subprocess.PIPE, timeout=FETCH_SECONDS
            )
            partial = Path(folder, "axe.js")
            with tarfile.open(Path(folder, f"axe-core-{VERSION}.tgz")) as archive:
                partial.write_bytes(archive.extractfile("package/axe.min.js").read())
            partial.rename(script)
    return script.read_text()


def violations(page):
    """Return what axe finds on a page: each rule, with its first element and what is wrong."""
    if not page.evaluate("'axe' in window"):
        page.evaluate(axe_script())
    found = page.evaluate("axe.run({resultTypes: ['violations']})")["violations"]
    return [
        (each["id"], each["nodes"][0]["html"], each["nodes"][0]["failureSummary"]) for each in found
    ]
