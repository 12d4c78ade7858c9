"""A simulated video site for `up --sample`, whose guests use the lists as a real site's would.

Guests find videos by themselves, are shown a home page, and may watch something from it. So the
console has impressions, an experiment and an input to show. No guest or event is real.
"""

import random
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import cycle
from operator import itemgetter
from typing import Any

import msgspec
from kafka.errors import KafkaError

from ..store import Reader, RipplerecError, Settings
from ..store.events import Item, Watch
from .deletions.erased import ErasedUsers
from .kafka.bulk import send_in_bulk, send_messages
from .kafka.clients import discard_producer, new_producer
from .kafka.producer import Producer
from .sample import generate_sample

__all__: list[str] = []

VISITS_PER_SECOND = 10
"""The mean rate at which guests come."""
GUESTS_AT_ONCE = 300
"""This is enough for the experiment to have an interval within half a minute."""
KAFKA_SECONDS = 5
"""How long the guests can delay a stop, if the broker has died."""
SHOWN_ITEMS = 8
CHANCE_IN_GENRE = 0.15
CHANCE_OTHERWISE = 0.01
"""A guest watches a shown video with the first chance if it has the genre of their last one."""

SCENARIOS: dict[str, Any] = {
    "home": {"variants": {"mixed": {"at_most": {"genre": 5}}, "focused": {}}},
    "kids": {"where": "age <= 7 and premium = false", "at_most": {"channel": 3}},
}
PLAYER: dict[str, Any] = {
    "name": "sample-player",
    "topic": "sample.player",
    "rule": [
        {
            "when": "event == 'played'",
            "type": "watch",
            "user": "viewer",
            "item": "video",
            "fraction": "share",
            "list_id": "list",
        }
    ],
}
FAULTY_MESSAGES = (
    b'{"event": "played", "video": "v1", "share": 0.9}',
    b'{"event": "played", "viewer": "guest-u1", "video": "v2", "share": "most of it"}',
)
"""These are sent once, so that the console has rejections to show."""


def with_sample_site(settings: Settings) -> Settings:
    """Return some settings with the site's scenarios and its input. Given scenarios win."""
    scenarios = SCENARIOS | msgspec.to_builtins(settings.scenarios)
    inputs = [PLAYER, *msgspec.to_builtins(settings.inputs)]
    return msgspec.structs.replace(settings, scenario=scenarios, input=inputs)


class _Site:
    """Sends what a site would for each visit: its player's messages, and an impression."""

    def __init__(self, settings: Settings, genres: dict[str, str]) -> None:
        self._genres = genres
        self._reader = Reader.from_settings(settings)
        self._producer = Producer(settings=settings, timeout=KAFKA_SECONDS)
        self._player = new_producer(settings, KAFKA_SECONDS)

    def visit(self, guest: str, found: Watch) -> None:
        """Play a video that a guest has found, show them the home page, and let them choose."""
        self._report(guest, "played", video=found.item, share=found.fraction)
        home = self._reader.recommend(guest, SHOWN_ITEMS, [found.item], scenario="home")
        if home.items:
            self._producer.impression(guest, home.items, home.list_id)
        for item in home.items:
            is_in_genre = self._genres.get(item) == self._genres[found.item]
            if random.random() < (CHANCE_IN_GENRE if is_in_genre else CHANCE_OTHERWISE):
                self._report(guest, "played", video=item, share=1, list=home.list_id)
                return
        self._report(guest, "left")

    def close(self) -> None:
        """Close the connections."""
        self._reader.close()
        discard_producer(self._player)
        self._producer.close()

    def _report(self, guest: str, event: str, **fields: object) -> None:
        message = msgspec.json.encode({"event": event, "viewer": guest, **fields})
        self._player.send(PLAYER["topic"], message, guest.encode())


def _guests_views() -> list[Watch]:
    """Return the views of another sample's users, of whom `GUESTS_AT_ONCE` take turns."""
    by_user: dict[str, list[Watch]] = {}
    for event in generate_sample(seed=8):
        if isinstance(event, Watch):
            by_user.setdefault(event.user, []).append(event)
    views = [
        ((number // GUESTS_AT_ONCE, turn), view)
        for number, of_user in enumerate(by_user.values())
        for turn, view in enumerate(of_user)
    ]
    return [view for _, view in sorted(views, key=itemgetter(0))]


@contextmanager
def playing_sample(settings: Settings, erased: ErasedUsers) -> Iterator[None]:
    """Send the sample to Kafka, and during the block a slow stream of guests' visits.

    Args:
        settings: What `with_sample_site` returns, with the broker and the Redis to use.
        erased: The users who have been erased, whose events are left out.
    """
    sample = generate_sample()
    send_in_bulk(settings, erased.left_out_of(sample, made_up=True))
    send_messages(settings, PLAYER["topic"], ((b"", message) for message in FAULTY_MESSAGES))
    genres = {each.item: each.tags[0] for each in sample if isinstance(each, Item) and each.tags}
    views = _guests_views()
    done = threading.Event()

    def play() -> None:
        with suppress(RipplerecError), closing(_Site(settings, genres)) as site:
            for view in cycle(views):
                if done.wait(random.expovariate(VISITS_PER_SECOND)):
                    return
                guest = f"guest-{view.user}"
                if not erased.includes(guest):
                    with suppress(RipplerecError, KafkaError):  # as while the worker starts
                        site.visit(guest, view)

    player = threading.Thread(target=play)
    player.start()
    try:
        yield
    finally:
        done.set()
        player.join()
