"""The sets of defaults that settings override."""

__all__: list[str] = []

_PAPER: dict[str, object] = {
    "half_life": 0,
    "recency": 1,
    "viewer_window": 0,
    "coview_window": 0,
    "coview_share": 0,
    "tag_share": 0,
    "link_share": 0,
    "trend_share": 0,
    "labels": 128,
    "viewer_labels": 0,
    "ranker": "off",
}

PRESETS: dict[str, dict[str, object]] = {
    "default": {},
    "adsorption-d": _PAPER
    | {"injection": 1 / 4, "item_continuation": 1 / 2, "user_continuation": 3 / 4},
    # Section 3.2 gives N an injection of 1/4, a continuation of 1/2 and no abandonment. The
    # algorithm normalises after each round, so we keep that ratio and scale the two to sum to 1.
    "adsorption-n": _PAPER
    | {"injection": 1 / 3, "item_continuation": 2 / 3, "user_continuation": 1},
}
