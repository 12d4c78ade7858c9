"""A log in which most users have been away for two days. The first release takes `RELEASED`."""

import numpy as np

from tests.support.events import event, watch

DAY = 86_400
PACKED = ["plain", "varied", "merged", "u0", "u1"]
UNPACKED = ["tagger", "friend"]


def days_later(days, users=12):
    """Enough users watch for the stream's clock to move on."""
    return [
        watch(f"late{number}", item, days * DAY + number)
        for number in range(users)
        for item in (f"i{number + days}", "revived" if number < 1 else "i0")
    ]


def _released():
    rng = np.random.default_rng(0)
    events = [watch(f"u{user}", f"i{item}") for user in range(60) for item in rng.choice(90, 16)]
    events += [watch(f"u{user}", "i0") for user in range(12)]
    for item in ("rare", "revived"):
        events += [watch(f"u{user}", item) for user in range(20, 25)]
    for user in ("plain", "varied", "merged", *UNPACKED):
        events += [watch(user, f"i{item}") for item in range(5)]
    events += [
        watch("varied", "i6", weight=2.5),
        watch("varied", "i7", fraction=0.1),
        event("dislike", user="varied", item="i8"),
        event("unwatch", user="varied", item="i4"),
        event("tag", user="tagger", item="i1", tag="jazz"),
        event("link", kind="user", source="friend", target="u59"),
    ]
    return [fields | {"ts": 1 + number / 3} for number, fields in enumerate(events)]


RELEASED = _released()
EARLY = [
    *RELEASED,
    event("like", user="varied", item="i2", ts=400),
    watch("guest", "i9", 401),
    event("merge_user", source="guest", target="merged", ts=402),
]
EVENTS = EARLY + days_later(2)
