"""Segment's Video spec and its Alias call, as rules.

A topic is mostly heartbeats, so the conditions that they pass through use only the forms that
`expressions` compiles, and give their answer at the first field that they read.
"""

import json

from .preset import LEAST_SECONDS_PLAYED, UNKNOWN_SHARE, Preset

__all__: list[str] = []

HEARTBEAT = "Video Content Playing"
CONTENT_PROGRESS = (HEARTBEAT, "Video Content Completed")
PLAYBACK_PROGRESS = (
    "Video Playback Paused",
    "Video Playback Resumed",
    "Video Playback Interrupted",
    "Video Playback Exited",
    "Video Playback Completed",
)
"""Seeks and buffering are left out, since their position may be one that was never played."""
COMPLETIONS = ("Video Content Completed", "Video Playback Completed")
CONTENT_START = "Video Content Started"
PLAYBACK_START = "Video Playback Started"


def _any_of(*expressions: str) -> str:
    """Return JMESPath for the first of the expressions that is true."""
    return f"({' || '.join(expressions)})"


def _properties(names: str) -> str:
    return _any_of(*(f"properties.{name}" for name in names.split()))


def _is_in(expression: str, *values: object) -> str:
    return f"contains(`{json.dumps(values)}`, {expression})"


_ASSETS = (
    "asset_id assetId content_asset_id[0] content_asset_id contentAssetId[0] contentAssetId "
    "content_asset_ids[0] contentAssetIds[0]"
)
_ITEM = _properties(_ASSETS)
_POSITION = "properties.position"
_LENGTH = _properties("total_length totalLength")
_ACCOUNT = _any_of("userId", "user_id")
_PREVIOUS_ID = _any_of("previousId", "previous_id")
_TIME = _any_of("timestamp", "originalTimestamp", "receivedAt", "sentAt")

_IS_IN_AD = _properties("ad_asset_id adAssetId ad_pod_id adPodId ad_type adType")
"""A playback event has these while an ad plays, but the start lists the ads that are to come."""
_HAS_SEVERAL_ASSETS = _properties(
    "content_asset_ids[1] contentAssetIds[1] content_asset_id[1] contentAssetId[1]"
)
"""The position and the length are then those of all the assets together."""
_IS_PROGRESS = _any_of(
    _is_in("event", *CONTENT_PROGRESS),
    f"({_is_in('event', *PLAYBACK_PROGRESS)} && {_ITEM} && !{_IS_IN_AD} && !{_HAS_SEVERAL_ASSETS})",
)
_IS_LIVE = _is_in("properties.livestream", True, "true")
_HAS_NO_SHARE = _any_of(
    _is_in(_POSITION, None, ""),
    _is_in(_LENGTH, None, "", "0", "-1"),
    _IS_LIVE,
    f"{_LENGTH} <= `0`",  # It fails on text, which ends the condition, so it comes last.
)
_SECONDS = f"to_number({_POSITION})"
_HAS_PLAYED = _any_of(
    # The position in a live stream is the negative of the viewer's delay.
    f"(event == '{HEARTBEAT}' && ({_IS_LIVE} || {_SECONDS} < `0`))",
    f"{_SECONDS} >= `{LEAST_SECONDS_PLAYED}`",
)
_ASSUMED_SHARE = _any_of(
    f"({_is_in('event', *COMPLETIONS)} && `1`)", f"({_HAS_PLAYED} && `{UNKNOWN_SHARE}`)", "`0`"
)

_WATCH: dict[str, object] = {
    "type": "watch",
    "user": _any_of("userId", "user_id", "anonymousId", "anonymous_id"),
    "item": _ITEM,
    "ts": _TIME,
}
RULES: list[dict[str, object]] = [
    _WATCH | {"when": f"{_HAS_NO_SHARE} && {_IS_PROGRESS}", "fraction": _ASSUMED_SHARE},
    _WATCH | {"when": _IS_PROGRESS, "played_s": _POSITION, "duration_s": _LENGTH},
    _WATCH
    | {
        "when": f"event == '{CONTENT_START}' || (event == '{PLAYBACK_START}' && {_ITEM})",
        "type": "seen",
    },
    {
        "when": f"type == 'alias' && {_PREVIOUS_ID} && {_PREVIOUS_ID} != {_ACCOUNT}",
        "type": "merge_user",
        "source": _PREVIOUS_ID,
        "target": _ACCOUNT,
        "ts": _TIME,
    },
]


def preset() -> Preset:
    """Return the preset."""
    return Preset(RULES)


def recognises(message: object) -> bool:
    """Return whether a message is a content or playback event of the Video spec, with an asset."""
    return (
        isinstance(message, dict)
        and isinstance(properties := message.get("properties"), dict)
        and any(name.removesuffix("[0]") in properties for name in _ASSETS.split())
        and message.get("event")
        in (*CONTENT_PROGRESS, *PLAYBACK_PROGRESS, CONTENT_START, PLAYBACK_START)
    )
