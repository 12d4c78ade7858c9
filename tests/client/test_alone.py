"""The client in an app that does not have the full distribution."""

import ast
import json
import subprocess
import sys
import tomllib
from contextlib import ExitStack, closing
from pathlib import Path
from zipfile import ZipFile

import pytest

from ripplerec.store import Reader, Settings
from ripplerec.store.events import decode_event
from ripplerec.stream.embedded import HOST
from ripplerec.stream.pipeline import Pipeline
from tests.support import redis_servers
from tests.support.environments import CHECKOUT, run
from tests.support.events import event, watch
from tests.support.faults import mixed_events
from tests.support.topics import consume

LOOK_UPS = Path(__file__).with_name("scripts") / "look_ups.py"
MAX_PACKAGES = 12
CATALOGUE = [
    event(
        "item",
        item=f"i{group}-{number}",
        title=f"Film {group} {number}",
        tags=[f"t{group}"],
        attributes={"land": "fr" if number % 2 else "de"},
        ts=1,
    )
    for group in range(8)
    for number in range(40)
]


def test_it_needs_few_packages_and_none_of_the_workers(app):
    versions = app.versions()
    assert len(versions) <= MAX_PACKAGES
    assert not versions.keys() & {"aiokafka", "faust-streaming", "numba", "ripplerec", "scipy"}
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    assert versions["ripplerec-client"] == project["version"]


def test_an_app_may_pin_redis_5_and_numpy_1_26(oldest):
    versions = oldest.versions()
    assert versions["redis"] == "5.0.0"
    assert versions["numpy"] == "1.26.0"


def test_each_of_its_modules_imports(app):
    """It walks the files, since no look-up or event reaches all of them."""
    folder = app.site_packages / "ripplerec" / "_client"
    paths = [file.relative_to(folder).with_suffix("") for file in folder.rglob("*.py")]
    names = [".".join(path.parts).removesuffix(".__init__") for path in paths]
    assert "ripplerec.store.serving.reader" in names
    app.python("-c", f"import {', '.join(names)}; from ripplerec.store import *")


def test_no_function_imports_a_library_that_it_lacks(newest, client_wheel):
    libraries = set()
    with ZipFile(client_wheel) as wheel:
        for name in filter(lambda name: name.endswith(".py"), wheel.namelist()):
            for node in ast.walk(ast.parse(wheel.read(name))):
                if isinstance(node, ast.Import):
                    libraries |= {alias.name.partition(".")[0] for alias in node.names}
                elif isinstance(node, ast.ImportFrom) and not node.level:
                    libraries.add(node.module.partition(".")[0])
    libraries -= sys.stdlib_module_names
    libraries -= {"aiokafka"}  # Only the worker calls `aiokafka_security_options`.
    assert "redis" in libraries
    newest.python("-c", f"import {', '.join(libraries)}")


@pytest.fixture(scope="module")
def published(request, tmp_path_factory):
    """The URL of a Redis with lists, and what the readers under test answer from it."""
    folder = tmp_path_factory.mktemp("published")
    with ExitStack() as stack:
        if request.param == "cluster":
            node = stack.enter_context(redis_servers.cluster())[0]
        else:
            node = stack.enter_context(redis_servers.node())
        url = node.url
        if request.param == "sentinel":
            monitor = f"sentinel monitor lists {HOST} {node.port} 1"
            sentinel = stack.enter_context(redis_servers.sentinel(folder, monitor))
            url = f"redis+sentinel://{HOST}:{sentinel.port}/lists"
        events = [*CATALOGUE, *mixed_events(3000), watch("single", "i1-1", ts=3000)]
        events.append({"type": "block_item", "item": "taken down", "ts": 3000})
        scenario = {"home": {"variants": {"a": {}, "b": {"repeats": True}}}}
        settings = Settings.of(redis=url, state=str(folder / "state"), scenario=scenario)
        with closing(Pipeline(settings)) as pipeline:
            redis_servers.feed(pipeline, events)
        yield url, json.loads(subprocess.check_output([sys.executable, LOOK_UPS, url, "ripplerec"]))


@pytest.mark.parametrize(
    ("published", "app"),
    [("server", "newest"), ("server", "oldest"), ("cluster", "oldest"), ("sentinel", "oldest")],
    indirect=True,
    scope="module",
)
def test_every_look_up_gives_what_the_full_distribution_gives(app, published):
    url, expected = published
    answered = {name for name, answer in expected["blocking"] if answer}
    methods = {name for name in dir(Reader) if not name.startswith("_")}
    assert answered == methods - {"close", "from_settings"}
    sources = {answer["source"] for name, answer in expected["blocking"] if name == "recommend"}
    assert sources >= {"adsorption", "pixie", "trending"}

    answers = json.loads(app.python(LOOK_UPS, url, "ripplerec"))
    for kind in ("blocking", "async"):
        for answer, expected_answer in zip(answers[kind], expected["blocking"], strict=True):
            assert answer == expected_answer


def test_the_producer_sends_with_settings_from_the_environment(app, kafka, namespace):
    script = """
from ripplerec.store import load_settings
from ripplerec.stream import Producer

with Producer(settings=load_settings()) as producer:
    producer.watch("ann", "a", fraction=0.5, ts=1)
"""
    app.python("-c", script, RIPPLEREC_KAFKA=kafka, RIPPLEREC_TOPIC=namespace)
    (record,) = consume(kafka, namespace, 1)
    assert decode_event(record.value).fraction == 0.5


@pytest.mark.parametrize(
    "statement",
    [
        "from ripplerec.incremental import Engine",
        "import ripplerec.stream.worker",
        "from ripplerec.stream import worker",
    ],
)
def test_importing_the_rest_of_the_product_says_what_to_install(newest, statement):
    with pytest.raises(AssertionError, match=r"ModuleNotFoundError: .* the full distribution"):
        newest.python("-c", statement)


def test_an_apps_type_checker_sees_its_types(newest):
    Path("app.py").write_text("""
from typing import assert_type

import ripplerec.stream
from ripplerec.store import AsyncReader, Reader, Recommendations
from ripplerec.store.events import Event, parse_event

assert_type(Reader().recommend("ann").items, list[str])
assert_type(parse_event({}), Event)
assert_type(ripplerec.stream.Producer().deliver([]), dict[int, str])

async def ask() -> None:
    assert_type(await AsyncReader().similar("a"), Recommendations)
""")
    run(
        sys.executable, "-m", "mypy", "--strict", "--python-executable", newest.executable, "app.py"
    )
