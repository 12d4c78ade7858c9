"""A generated log for the demo. No title, user or view in it is real."""

import random
import time

from ..store.attributes import Attribute
from ..store.events import Event, Item, Tag, Watch

__all__: list[str] = []

USERS = 1500
SAMPLE_SECONDS = 2 * 86_400
"""The length of time that the sample covers."""
AGES = (0, 7, 12, 0, 16)
"""The videos have these age ratings in turn."""
PREMIUM_EVERY = 6
CHANNEL_SUFFIXES = ("Daily", "Club", "Lab")

GENRES = {
    "cooking": (
        "Sourdough, Ramen, Dumplings, Risotto, Curry, Tacos",
        "{} from Scratch, Weeknight {}, {} Mistakes to Avoid, The Secret of Great {}",
    ),
    "jazz": (
        "Bebop Piano, Walking Bass, Brush Drums, Tenor Sax, Swing Guitar, Muted Trumpet",
        "{} Live at Midnight, {} Masterclass, Ten Minutes of {}, A Short History of {}",
    ),
    "space": (
        "Black Holes, Mars Rovers, Exoplanets, Comets, Neutron Stars, Moon Landings",
        "{} Explained, What We Know About {}, {} in Pictures, The Trouble with {}",
    ),
    "cycling": (
        "Gravel Riding, Hill Climbs, Bike Packing, Wheel Building, Track Sprints, Winter Commutes",
        "{} for Beginners, A Year of {}, {} on a Budget, {} Like a Pro",
    ),
    "gardening": (
        "Tomatoes, Roses, Compost, Bonsai, Wildflowers, Fruit Trees",
        "{} in Small Spaces, Getting Started with {}, {} Through the Seasons, Rescuing {}",
    ),
    "chess": (
        "Rook Endgames, Sicilian Traps, Queen Sacrifices, Pawn Structures, Gambits, Blitz Tactics",
        "{} Move by Move, Famous {}, {} You Must Know, Puzzles on {}",
    ),
    "woodwork": (
        "Dovetails, Workbenches, Hand Planes, Wooden Bowls, Bookshelves, Oak Chairs",
        "Making {} by Hand, {} from Scrap, Restoring Old {}, {} in a Weekend",
    ),
    "travel": (
        "Lisbon, Kyoto, Patagonia, Iceland, Marrakesh, Hanoi",
        "48 Hours in {}, {} by Train, Hidden Corners of {}, Walking Through {}",
    ),
}
"""For each genre, its subjects and its patterns of titles. Each pair of those is one video."""


def _video(number: int, title: str, genre: str, subject: str, start: float) -> Item:
    """Return the entry of a video, with attributes for rules to use."""
    attributes: dict[str, Attribute] = {
        "genre": genre,
        "channel": f"{genre.title()} {CHANNEL_SUFFIXES[number % len(CHANNEL_SUFFIXES)]}",
        "age": AGES[number % len(AGES)],
        "premium": number % PREMIUM_EVERY == 0,
    }
    days_before = number * 37 % 193  # This scatters the genres over half a year.
    return Item(
        item=f"v{number}",
        title=title,
        tags=[genre, subject],
        attributes=attributes,
        published=start - 86_400 * days_before,
        ts=start,
    )


def generate_sample(seed: int = 7) -> list[Event]:
    """Return a catalogue and two days of activity, up to now, in order of time.

    Each user keeps to a genre or two, and watches a few videos of one subject in a row.

    Args:
        seed: The seed of the random choices. The catalogue is the same for every seed.
    """
    rng = random.Random(seed)
    start = time.time() - SAMPLE_SECONDS
    events: list[Event] = []
    videos: dict[str, dict[str, list[str]]] = {}
    for genre, (subjects, title_patterns) in GENRES.items():
        for subject in subjects.split(", "):
            for pattern in title_patterns.split(", "):
                item = f"v{len(events) + 1}"
                videos.setdefault(genre, {}).setdefault(subject, []).append(item)
                title = pattern.format(subject)
                events.append(_video(len(events) + 1, title, genre, subject, start))
    appeal = {
        item: rng.paretovariate(3)
        for by_subject in videos.values()
        for items in by_subject.values()
        for item in items
    }
    for number in range(1, USERS + 1):
        user = f"u{number}"
        tastes = rng.sample(list(GENRES), 2)
        ts = start + rng.uniform(0, SAMPLE_SECONDS - 4 * 3600)
        for genre in rng.choices(tastes, (6, 1), k=rng.randint(1, 5)):
            subject = rng.choice(list(videos[genre]))
            choices = videos[genre][subject]
            weights = [appeal[item] for item in choices]
            for item in dict.fromkeys(rng.choices(choices, weights, k=3)):
                ts += rng.uniform(60, 900)
                fraction = round(rng.betavariate(5, 1.5), 2)
                events.append(Watch(user=user, item=item, fraction=fraction, ts=ts))
                if rng.random() < 0.03:
                    events.append(Tag(user=user, item=item, tag=subject, ts=ts))
    return sorted(events, key=lambda event: event.ts or 0)
