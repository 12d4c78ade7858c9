"""Snowplow's media events, in both versions of their schemas.

Version 1 has one event, `media_player_event`, with a `type`. Version 2 has a schema for each event,
under `com.snowplowanalytics.snowplow.media`. In both, entities carry the state of the player.
"""

import re
from collections.abc import Callable
from typing import Any

from ....store.attributes import as_number
from ....store.errors import InvalidEventError
from .preset import LEAST_SECONDS_PLAYED, UNKNOWN_SHARE, Preset
from .snowplow_events import flattened, parse_tsv

__all__: list[str] = []

_VENDOR = "com_snowplowanalytics_snowplow"
_V1_EVENT = f"unstruct_event_{_VENDOR}_media_player_event_1"
_V1_STAGES = {
    "play": "start",
    "playing": "start",
    "percentprogress": "playing",
    "timeupdate": "playing",
    "pause": "pause",
    "ended": "end",
}
_V2_VENDOR = "com.snowplowanalytics.snowplow.media"
_V2_STAGES = {
    f"unstruct_event_{_VENDOR}_media_{name}_event_1": stage
    for name, stage in {
        "ping": "playing",
        "percent_progress": "playing",
        "play": "start",
        "pause": "pause",
        "end": "end",
    }.items()
}
"""Seeks and buffering are left out, since their position may be one that was never played."""
_ANONYMOUS = "00000000-0000-0000-0000-000000000000"
"""Anonymous tracking gives everyone this id."""
_YOUTUBE_ID = re.compile(r"(?:[?&]v=|/embed/|youtu\.be/)([\w-]{11})(?![\w-])")
_MEDIA_FILE = re.compile(
    r"[^?#]*\.(?:mp[34d]|m4[av]|m3u8|webm|og[agv]|mov|aac|wav|flac|opus)(?=[?#]|$)", re.IGNORECASE
)
"""Matches the URL of a media file up to its query, which may hold a token for each viewer."""

RULES: list[dict[str, object]] = [
    {"type": "watch", "user": "user", "item": "label", "fraction": "fraction", "ts": "ts"}
]


def preset() -> Preset:
    """Return the preset."""
    return Preset(RULES, _progress_in, parse_tsv)


def recognises(message: object) -> bool:
    """Return whether a message is an enriched event, or holds a media event."""
    if not isinstance(message, dict):
        return False
    try:
        return "collector_tstamp" in message or _media_event(flattened(message))[0] is not None
    except InvalidEventError:
        return False


def _progress_in(message: object, _key: Callable[[], object]) -> dict[str, object] | None:
    """Return the fields of the watch that a message reports, or None if it reports none."""
    if not isinstance(message, dict):
        return None
    event = flattened(message)
    stage, data = _media_event(event)
    if stage is None or _is_in_ad(event) or (user := _user(event)) is None:
        return None
    player = _entity(event, f"{_VENDOR}_media_player_2") or _entity(
        event, f"{_VENDOR}_media_player_1"
    )
    state = player | _entity(event, f"{_VENDOR}_media_session_1")
    state |= {name: value for name, value in data.items() if value not in (None, "")}
    return {
        "user": user,
        "label": _item(event, state),  # If it is None, the rejection asks for this field.
        "fraction": _share(stage, state),
        "ts": event.get("derived_tstamp")
        or event.get("collector_tstamp")
        or event.get("dvce_created_tstamp"),
    }


def _media_event(event: dict[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """Return the stage of playback that an event tells of, if any, and the event's own data."""
    for field, stage in _V2_STAGES.items():
        if isinstance(data := event.get(field), dict):
            return stage, data
    if isinstance(data := event.get(_V1_EVENT), dict):
        return _V1_STAGES.get(str(data.get("type"))), data
    # Most events of version 2 have no data, and some loaders leave out an empty object.
    if event.get("event_vendor", _V2_VENDOR) == _V2_VENDOR:
        return _V2_STAGES.get(f"unstruct_event_{_VENDOR}_media_{event.get('event_name')}_1"), {}
    return None, {}


def _entity(event: dict[str, Any], schema: str) -> dict[str, Any]:
    """Return the event's first entity of a schema, or an empty one."""
    entities = event.get(f"contexts_{schema}")
    first = entities[0] if isinstance(entities, list) and entities else None
    return first if isinstance(first, dict) else {}


def _is_in_ad(event: dict[str, Any]) -> bool:
    """Return whether an ad plays in place of the content, and not beside it or over it."""
    if ad_break := _entity(event, f"{_VENDOR}_media_ad_break_1"):
        return ad_break.get("breakType") not in ("nonlinear", "companion")
    return bool(_entity(event, f"{_VENDOR}_media_ad_1"))


def _user(event: dict[str, Any]) -> object:
    ids = (
        event.get("user_id"),
        event.get("domain_userid"),
        _entity(event, f"{_VENDOR}_client_session_1").get("userId"),
        event.get("network_userid"),
    )
    return next((each for each in ids if each not in (None, "", _ANONYMOUS)), None)


def _item(event: dict[str, Any], state: dict[str, Any]) -> object:
    """Return the id of what is played. That of the player's HTML element is never taken for it."""
    if named := state.get("label") or _entity(event, "com_vimeo_meta_1").get("videoId"):
        return named
    if video := _YOUTUBE_ID.search(str(_entity(event, "com_youtube_youtube_1").get("url"))):
        return video[1]
    url = _entity(event, "org_whatwg_media_element_1").get("currentSrc")
    if isinstance(url, str) and url and not url.startswith("blob:"):  # Each load makes a new blob.
        file = _MEDIA_FILE.match(url)
        return file[0] if file else url
    return None


def _share(stage: str, state: dict[str, Any]) -> float:
    """Return the share that was played.

    Args:
        stage: The stage of playback.
        state: The fields of the player, of the media session and of the event itself.
    """
    if stage == "start":
        return 0
    is_live = state.get("livestream") is True or state.get("isLive") is True
    duration = None if is_live else _number(state, "duration")
    played = _number(state, "contentWatched")  # Unlike the position, a seek does not add to it.
    if played is None:
        if stage == "end":
            return 1
        played = None if is_live else _number(state, "currentTime")
    if duration and played is not None:
        return min(1, played / duration)
    if not is_live and (percent := _number(state, "percentProgress")) is not None:
        return min(1, percent / 100)
    if stage == "end" and not is_live:
        return 1
    if played is None:
        return UNKNOWN_SHARE if is_live and stage == "playing" and not state.get("paused") else 0
    return UNKNOWN_SHARE if played >= LEAST_SECONDS_PLAYED else 0


def _number(state: dict[str, Any], name: str) -> float | None:
    """Return a field of seconds or percent, or None if it is missing or cannot be one."""
    value = state.get(name)
    number = as_number(value) if isinstance(value, str | int | float) else None
    return number if number is not None and 0 <= number < 1e16 else None
