"""A class's name says which class is meant, anywhere in the source."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = ("store", "incremental", "stream", "evaluation", "web", "cli")


def test_no_two_classes_have_one_name():
    files = [file for folder in FOLDERS for file in (ROOT / folder).rglob("*.py")]
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_bytes())))
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert counts["Reader"] == 1
    assert [name for name, count in counts.items() if count > 1] == []
