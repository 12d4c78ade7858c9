"""How alike the films in topics are, by genres that the clustering need not have seen."""

import re
from collections import Counter, defaultdict
from statistics import fmean

from ripplerec.store.events import Watch

MIN_VIEWERS = 10
LEADERS = 10


def genres_in(catalogue):
    return defaultdict(frozenset, {entry.item: frozenset(entry.tags or ()) for entry in catalogue})


def viewers_in(log):
    return Counter(item for _, item in {(e.user, e.item) for e in log if isinstance(e, Watch)})


def genre_overlap(groups, genres, viewers):
    """Return a film's mean Jaccard overlap with the others in its group's top ten, and coverage.

    Both are over the films with `MIN_VIEWERS`. A film in several groups counts once, by their mean.
    """
    overlaps = defaultdict(list)
    for group in groups:
        leaders = sorted(group, key=lambda film: -viewers[film])[:LEADERS]
        for film in group:
            if viewers[film] >= MIN_VIEWERS:
                own = genres[film]
                others = [genres[other] for other in leaders if other != film]
                overlaps[film].append(fmean(len(own & g) / max(1, len(own | g)) for g in others))
    watched = sum(count >= MIN_VIEWERS for count in viewers.values())
    return fmean(map(fmean, overlaps.values())), len(overlaps) / watched


def genres_in_names(topics, genres, with_titles):
    """Return for each genre in a name whether eight in ten of its topic's top ten have it.

    `with_titles` also counts the genres that are only words of an example, as in "Like Toy Story
    and True Romance".
    """
    known = frozenset().union(*genres.values())
    truths = []
    for topic in topics:
        name = topic.name if with_titles else re.split(r"^Like |, like ", topic.name)[0]
        leaders = topic.items[:LEADERS]
        for genre in known.intersection(re.findall(r"[\w-]+", name.casefold())):
            truths.append(sum(genre in genres[film] for film in leaders) >= 0.8 * len(leaders))
    return truths
