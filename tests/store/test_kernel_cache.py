"""Each test edits a small program with a kernel, and runs it in new processes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = {
    "constants.py": """
from typing import NamedTuple
import numpy as np
from numba.extending import overload

OFFSET = 1
BOUNDS = (10, 20)
TABLE = np.array([100.0])
DOTTED = 1000
UNUSED = 0

class Pair(NamedTuple):
    first: int
    second: int

def overloaded(): ...

overload(overloaded)(lambda: lambda: 10_000)
""",
    "helpers.py": """
from constants import BOUNDS
from ripplerec.store.kernels.jit import helper

@helper
def bound(scale=1):
    "A docstring."
    return BOUNDS[0] * scale
""",
    "program.py": """
import constants
from constants import OFFSET, TABLE, Pair, overloaded
from helpers import bound
from ripplerec.store.kernels.jit import is_cached, kernel

@kernel
def total(pair):
    return OFFSET + bound() + TABLE[0] + constants.DOTTED + overloaded() + pair.first

was_cached = is_cached()
print(int(total(Pair(0, 5))), was_cached, len(total.stats.cache_hits))
""",
}
TOTAL = 11_111


def run():
    """The kernel's result, whether it was said to be cached, and whether it was loaded."""
    variables = os.environ | {"NUMBA_CACHE_DIR": "cache", "PYTHONDONTWRITEBYTECODE": "1"}
    line = [sys.executable, "program.py"]
    done = subprocess.run(line, env=variables, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    total, was_cached, hits = done.stdout.split()
    return int(total), was_cached == "True", hits == "1"


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


@pytest.fixture(autouse=True)
def _program():
    for name, text in PROGRAM.items():
        Path(name).write_text(text)
    assert run() == (TOTAL, False, False)


def test_a_kernel_compiles_again_when_anything_that_it_uses_changes():
    total = TOTAL
    for name, old, new, gain in [
        ("constants.py", "lambda: 10_000", "lambda: 20_000", 10_000),
        ("helpers.py", "scale=1", "scale=2", 10),
        ("helpers.py", "* scale", "* scale + 7", 7),
    ]:
        edit(name, old, new)
        total += gain
        assert run() == (total, False, False), new


@pytest.mark.long
def test_a_kernel_follows_constants_and_fields_and_no_other_edit():
    edit("program.py", " + overloaded()", "")  # which stands for the whole of its module
    total = TOTAL - 10_000
    assert run()[0] == total
    for old, new, gain in [
        ("OFFSET = 1", "OFFSET = 2", 1),
        ("(10, 20)", "(30, 20)", 20),
        ("[100.0]", "[200.0]", 100),
        ("DOTTED = 1000", "DOTTED = 2000", 1000),
        ("first: int\n    second: int", "second: int\n    first: int", 5),
    ]:
        edit("constants.py", old, new)
        total += gain
        assert run()[0] == total, new
    edit("constants.py", "UNUSED = 0", "UNUSED = 1")
    edit("helpers.py", "A docstring.", "Another.")
    edit("program.py", "@kernel", "def unrelated(): ...\n\n@kernel")
    assert run() == (total, True, True)


def test_a_loaded_kernel_needs_no_compiler_and_a_new_one_can_call_it():
    caller = """
import sys
assert "numba.np.arraymath" not in sys.modules and "scipy.linalg" not in sys.modules

@kernel
def twice(pair):
    return 2 * total(pair)

assert twice(Pair(0, 5)) == 2 * total(Pair(0, 5))
"""
    Path("program.py").write_text(PROGRAM["program.py"] + caller)
    assert run() == (TOTAL, True, True)
