"""The text in which users see and give the ids of topics."""

import re

__all__: list[str] = []

ID_DIGITS = 12
"""A topic's id is written as this many hexadecimal digits."""

_ID = re.compile(f"[0-9a-fA-F]{{{ID_DIGITS}}}")


def id_text(topic: int) -> str:
    """Return a topic's number as the id that users see."""
    return f"{topic:0{ID_DIGITS}x}"


def id_number(topic: str) -> int:
    """Return the number in a topic's id. Text that is no id gives 0, which no topic has."""
    return int(topic, 16) if _ID.fullmatch(topic) else 0
