"""An editor's commands, against a worker."""

import json

import pytest

from ripplerec.stream.launch import launch_worker
from tests.support.events import histories
from tests.support.topics import produce
from tests.support.waiting import eventually


@pytest.mark.long
def test_an_editor_renames_and_hides_a_topic_and_asks_why(command, settings, reader):
    places = {"redis": settings.redis, "namespace": settings.namespace}
    sending = places | {"kafka": settings.kafka, "topic": settings.topic}
    produce(settings, histories(ann="abcde", bob="abcde", cy="a"))
    with launch_worker(settings):
        eventually(reader.topics)
        topic_id = reader.topics()[0].id
        command("edit-topic", topic_id, "--hide", name="[b]Ours", **sending)
        eventually(lambda: not reader.topics())
    assert "[b]Ours (hidden)" in command("topics", "--hidden", **places).stdout
    assert "no topic" in command("edit-topic", "0", "--show", status=1, **sending).stderr
    why = json.loads(command("why-not", "cy", "a", "--json", **places).stdout)
    assert "seen it already" in why["reasons"][0]
