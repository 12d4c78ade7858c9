"""The manual's examples run, and its links lead somewhere."""

import asyncio
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import httpx
import pytest

from ripplerec.store import Reader, Settings
from ripplerec.store.events import decode_event
from ripplerec.stream.embedded import free_port
from ripplerec.stream.inputs import mappers_by_topic
from tests.support.probes import places_of
from tests.support.terminal import wait_until
from tests.support.topics import produce
from tests.support.web import up

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
RECIPES = ROOT / "docs" / "recipes.md"
INPUTS = ROOT / "docs" / "inputs.md"
REFERENCE = [page for page in PAGES if page not in (TUTORIAL, RECIPES, INPUTS)]
RATINGS = (
    "userId,movieId,rating,timestamp\n1,10,4,1700000000\n1,11,3,1700000100\n2,10,5,1700000200\n"
)


def blocks(language, pages=REFERENCE):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    found = [block for page in pages for block in pattern.findall(page.read_text())]
    assert found
    return found


def on(servers, text):
    """Return an example with the addresses of the test's servers."""
    text = text.replace("redis://localhost:6379", servers.redis)
    text = text.replace("localhost:9092", servers.kafka)
    return text.replace("http://127.0.0.1:8000", servers.url)


def shell_variables(**settings):
    """Return the environment of a shell that finds `ripplerec`, and gives it some settings."""
    variables = {f"RIPPLEREC_{name.upper()}": value for name, value in settings.items()}
    variables["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return os.environ | variables


def ask(app, method, path):
    """Return an ASGI application's answer to one request."""

    async def request():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as client:
            return await client.request(method, f"http://localhost{path}")

    return asyncio.run(request()).raise_for_status().json()


@pytest.mark.long
def test_the_examples_run(tmp_path):
    Path("ratings.csv").write_text(RATINGS)
    (tmp_path / "ripplerec.toml").write_text("".join(blocks("toml", [ROOT / "docs" / "rules.md"])))
    with up(tmp_path, "--sample") as servers, Reader(servers.redis) as reader:
        servers.wait_until(lambda reader: reader.topics())
        for block in blocks("python"):
            exec(on(servers, block), {"reader": reader})
        variables = shell_variables(kafka=servers.kafka, redis=servers.redis)
        for line in re.findall(r"^\$ (.*)", "".join(blocks("console")), re.MULTILINE):
            line = on(servers, line).replace("curl ", "curl --fail --noproxy '*' ")
            subprocess.run(line, shell=True, check=True, env=variables)


def test_the_tutorial_prints_what_it_says_and_its_site_works(tmp_path, capsys):
    site = {}
    with up(tmp_path) as servers:
        # The tutorial's own time-out is too short for a machine that runs other tests.
        program = "".join(blocks("python", [TUTORIAL])).replace("timeout=0.5", "timeout=30")
        exec(on(servers, program), site)
        assert capsys.readouterr().out == "".join(blocks("text", [TUTORIAL]))

        def ids_in(path, row):
            return [video["id"] for video in ask(site["app"], "GET", path)[row]]

        with site["producer"], site["reader"] as reader:
            assert ids_in("/home?viewer=cy", "for_you")[0] == "ramen"
            assert ids_in("/watch/piano", "up_next")[0] == "bass"
            ask(site["app"], "POST", "/played/ramen?viewer=cy&fraction=1")
            site["wait_until"](lambda: "ramen" in reader.history("cy"))
            assert "ramen" not in ids_in("/home?viewer=cy", "for_you")

    site["reader"] = Reader(f"redis://127.0.0.1:{free_port()}")
    assert ids_in("/home?viewer=cy", "for_you") == ["bread", "pizza", "ramen"]


@pytest.mark.long
def test_the_recipes_do_what_they_assert(tmp_path):
    (scenarios,) = blocks("toml", [RECIPES])
    (tmp_path / "ripplerec.toml").write_text(scenarios)
    site = {}
    with up(tmp_path) as servers:
        for number, block in enumerate(blocks("python", [RECIPES])):
            exec(compile(on(servers, block), f"block {number} of {RECIPES.name}", "exec"), site)


@pytest.mark.long
def test_three_commands_lead_from_a_topic_to_live_lists(settings, reader):
    (messages,) = blocks("jsonl", [INPUTS])
    produce(settings, [line.encode() for line in messages.splitlines()], "analytics", partition=0)
    peek, worker, recommend = re.findall(r"^\$ (.*)", blocks("console", [INPUTS])[0], re.MULTILINE)
    shell = {"shell": True, "env": shell_variables(**places_of(settings), monitor="off")}
    subprocess.run(peek, check=True, timeout=60, **shell)
    assert Path("ripplerec.toml").read_text().strip() == blocks("toml", [INPUTS])[0].strip()
    with subprocess.Popen(f"exec {worker.removesuffix(' &')}", **shell) as running:
        try:
            wait_until(lambda: (status := reader.status()).watches == 3 and not status.pending)
            shown = subprocess.check_output(recommend, text=True, timeout=60, **shell)
        finally:
            running.kill()
    assert shown.splitlines()[1].split()[:2] == ["1", "bass"]


def test_the_inputs_in_the_manual_compile():
    tables = [tomllib.loads(block) for block in blocks("toml", [INPUTS])]
    assert all(mappers_by_topic(Settings.of(**table)) for table in tables)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_files_that_a_page_names_exist(page):
    folders = "store|incremental|stream|evaluation|web|cli|client|tests|benchmarks"
    named = re.findall(rf"`((?:{folders})/[a-z0-9_./-]*)`", page.read_text())
    assert [path for path in named if not (ROOT / path).exists()] == []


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
