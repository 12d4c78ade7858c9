"""Reading a secret from its setting or its file, and the SASL extensions that go with a token."""

import re
from pathlib import Path

from .errors import SettingsError

__all__: list[str] = []


def read_secret(name: str, given: str, path: str) -> str:
    """Return a secret, from its file if it has one, or "" if it is not set.

    A password keeps the spaces around it, because a server may have been given them too. Any other
    secret loses them, and must be one line.

    Args:
        name: The secret's setting, for messages. That of a password ends in `_password`.
        given: The value of that setting.
        path: The value of the setting `NAME_file`, which wins over `given`.

    Raises:
        SettingsError: The file cannot be read, or the value cannot be a secret.
    """
    if not (given or path):
        return ""
    source = f"`{name}_file`" if path else f"`{name}`"
    try:
        value = Path(path).read_text(encoding="utf-8-sig").rstrip("\r\n") if path else given
        value.encode()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8")
        raise SettingsError(f"cannot read {source}: {cause}") from None
    if not value.strip():
        raise SettingsError(f"{source} is empty")
    if name.endswith("_password"):
        if "\0" in value:
            raise SettingsError(f"{source} has a NUL character: is it UTF-16?")
        return value
    if re.search(r"[\x00-\x08\x0a-\x1f\x7f]", value.strip()):
        raise SettingsError(f"{source} must be one line, without control characters")
    return value.strip()


def sasl_extensions(text: str) -> dict[str, str]:
    """Return the NAME=VALUE pairs in `text`, a value of `kafka_oauth_extensions`.

    Raises:
        SettingsError: A pair has a name or characters that RFC 7628 does not allow.
    """
    extensions = {}
    for pair in filter(None, map(str.strip, text.split(","))):
        match = re.fullmatch(r"([A-Za-z]+) *= *([!-~][ -~]*)", pair)
        if not match or match[1] == "auth":
            raise SettingsError(
                "`kafka_oauth_extensions` must be NAME=VALUE, or several separated by commas, "
                "where a name has only letters and is not `auth`"
            )
        extensions[match[1]] = match[2]
    return extensions
