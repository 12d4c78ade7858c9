"""The words that logs use for what a user did, and the event that each stands for."""

import re
import unicodedata

from ...store.events import TYPES_BY_NAME

__all__: list[str] = []

EVENT_TYPES = set(TYPES_BY_NAME)
"""The names of our own event types."""

_WORDS = {
    "watch": (
        "watch watched watching view viewed pv ipv pageview visit visited browse browsed "
        "click clicked clickout clickthrough tap tapped select selected open opened read "
        "play played playing playback replay listen listened stream streamed scrobble "
        "start started resume resumed progress complete completed finish finished "
        "download downloaded install installed rent rented "
        "buy bought purchase purchased order ordered ordercompleted transaction conversion "
        "checkout begincheckout checkoutstarted cart addcart addtocart addedtocart cartadd "
        "cartaddition basket addtobasket addtobag atc productadded startcheckout "
        "rate rated rating review reviewed comment commented commentcreated share shared forward "
        "reading currentlyreading checkin"
    ),
    "like": (
        "like liked love loved heart fav fave favorite favourite favorited favourited "
        "addtofavorites addtofavourites star starred thumbsup thumbup upvote upvoted "
        "bookmark bookmarked save saved collect wishlist addtowishlist addedtowishlist "
        "watchlist addtowatchlist toread wanttoread wanttowatch plantowatch"
    ),
    "dislike": (
        "dislike disliked hate hated thumbsdown thumbdown downvote downvoted notinterested "
        "hide dismiss dismissed"
    ),
    "unlike": "unliked unfav unfavorite unfavourite unfavorited unstar unstarred",
    "seen": "seen skip skipped",
    "impression": (
        "impression impressed imp impr shown displayed expose exposed exposure inview "
        "viewitemlist listviewed ranking"
    ),
}
_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}
_MEANINGS |= {name.replace("_", ""): name for name in EVENT_TYPES}

_THING = "video|movie|episode|media|content|item|product|article|post|track|song|detail|page"
_AROUND_WORD = re.compile(f"^(?:{_THING})+|(?:{_THING}|event)+$")
"""Matches what was acted on, as in `Product Viewed` and `view_item`."""
MAX_WORD_LENGTH = 60


def meaning_of(word: str) -> str | None:
    """Return what a word for a type means, whatever its case and punctuation.

    Returns:
        The name of one of our event types, `seen` for a watch of none of the item, or None if the
        word is not known.
    """
    if len(word) > MAX_WORD_LENGTH:
        return None
    whole = re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", word).casefold())
    if whole in _MEANINGS:
        return _MEANINGS[whole]
    verb = _AROUND_WORD.sub("", whole)
    meaning = _MEANINGS.get(verb) or _MEANINGS.get(verb.removesuffix("s"))
    return meaning if meaning in _WORDS else None  # `tags` and `video_link` are not our events.
