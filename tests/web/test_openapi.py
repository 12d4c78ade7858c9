"""Requests generated from the OpenAPI document, against the real pipeline."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.web import up

pytestmark = pytest.mark.long

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance"


def test_schemathesis_finds_no_server_error_and_no_undocumented_answer(tmp_path, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with up(tmp_path, "--sample") as servers:
        servers.wait_until(lambda reader: reader.topics())
        line = [
            Path(sys.executable).with_name("schemathesis"),
            "run",
            f"{servers.url}/openapi.json",
        ]
        line += [f"--checks={CHECKS},response_schema_conformance", "--phases=coverage,fuzzing"]
        line += ["--max-examples=20", "--seed=0", "--suppress-health-check=all"]
        done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-8000:]
    assert "Tested: 35" in done.stdout
