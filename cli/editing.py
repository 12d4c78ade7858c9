"""The command with which an editor renames a topic or hides it."""

from typing import Annotated

from typer import Argument, Option

from ..store import Settings, SettingsError
from .lookups import existing_topic
from .options import open_reader
from .output import say

__all__: list[str] = []


def edit_topic(
    settings: Settings,
    topic_id: Annotated[str, Argument(metavar="ID")],
    name: Annotated[
        str | None, Option(help="Its new name. An empty one gives it its own name back.")
    ] = None,
    hide: Annotated[
        bool | None, Option("--hide/--show", help="Leave it out of pages and of lists of topics.")
    ] = None,
) -> None:
    """Rename a topic or hide it, by sending an `edit_topic` event."""
    from ..stream import Producer

    if name is None and hide is None:
        raise SettingsError("give --name, --hide or --show")
    with open_reader(settings) as reader:
        topic = existing_topic(reader, topic_id, None, hidden=True)
    with Producer(settings=settings) as producer:
        producer.edit_topic(topic, name, hide)
    say(f"sent the edit of {topic.name!r}, which shows once the worker has applied it")
