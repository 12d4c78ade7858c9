"""The manual's examples run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from ripplerec.store import Reader
from ripplerec.store.events import decode_event
from tests.support.web import up

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RATINGS = (
    "userId,movieId,rating,timestamp\n1,10,4,1700000000\n1,11,3,1700000100\n2,10,5,1700000200\n"
)


def blocks(language):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    found = [block for page in PAGES for block in pattern.findall(page.read_text())]
    assert found
    return found


def test_the_examples_run(tmp_path):
    Path("ratings.csv").write_text(RATINGS)
    with up(tmp_path, "--sample") as servers, Reader(servers.redis) as reader:
        servers.wait_until(lambda reader: reader.topics())

        def placed(text):
            text = text.replace("redis://localhost:6379", servers.redis)
            text = text.replace("localhost:9092", servers.kafka)
            return text.replace("http://127.0.0.1:8000", servers.url)

        for block in blocks("python"):
            exec(placed(block), {"reader": reader})
        variables = {"RIPPLEREC_KAFKA": servers.kafka, "RIPPLEREC_REDIS": servers.redis}
        variables["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        for line in re.findall(r"^\$ (.*)", "".join(blocks("console")), re.MULTILINE):
            line = placed(line).replace("curl ", "curl --fail --noproxy '*' ")
            subprocess.run(line, shell=True, check=True, env=os.environ | variables)


def test_the_events_are_valid():
    assert all(decode_event(line.encode()) for line in "".join(blocks("json")).splitlines())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
