"""Module paths that a release's manual names stay importable, and so do those in its pickles."""

import importlib
import pickle
import re
import subprocess

from ripplerec.store import Ranks, Reason, Recommendations, Status, Topic
from tests.upgrade.releases import CHECKOUT, RELEASES

MODULE_FILE = re.compile(r"`((?:store|incremental|stream|web|cli)(?:/\w+)+)(?:\.py)?`")
PICKLING = """
import pickle
from ripplerec.store import Ranks, Reason, Recommendations, Status, Topic
results = [
    Ranks(items={"a": 1.0}),
    Reason("item", "a", 1.0),
    Recommendations(["a"], [1.0], "pixie"),
    Status(users=2),
    Topic("1", "jazz", ["a"], 1),
]
print(pickle.dumps(results).hex())
"""


def test_the_modules_that_a_releases_manual_names_can_be_imported():
    search = ["git", "-C", CHECKOUT, "grep", "-h", "/", *RELEASES, "--", "README.md", "docs/*.md"]
    manual = subprocess.run(search, capture_output=True, text=True, check=True).stdout
    paths = set(MODULE_FILE.findall(manual))
    assert {"store/jit", "store/serving/pixie"} <= paths
    for path in paths:
        importlib.import_module(f"ripplerec.{path.replace('/', '.')}")


def test_results_that_an_app_pickled_under_the_release_load(release):
    assert pickle.loads(bytes.fromhex(release.python("-c", PICKLING))) == [
        Ranks(items={"a": 1.0}),
        Reason("item", "a", 1.0),
        Recommendations(["a"], [1.0], "pixie"),
        Status(users=2),
        Topic("1", "jazz", ["a"], 1),
    ]
