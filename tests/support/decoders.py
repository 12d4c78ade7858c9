"""Decoders of an input's messages, and checks of what they give."""

import io

import pytest
from hypothesis import strategies as st

from ripplerec.store import InvalidEventError, Settings
from ripplerec.store.settings.inputs import Input
from ripplerec.stream.inputs.formats import decoder_for


def decoder(kind="json", settings=None, **fields):
    fields = {name: str(value) for name, value in fields.items()}
    return decoder_for(Input(name="theirs", format=kind, **fields), Settings.of(**settings or {}))


def rejection(reader, value):
    with pytest.raises(InvalidEventError) as caught:
        reader.decode(value)
    assert str(caught.value).isprintable()
    return caught.value


def read_file(reader, content):
    return list(reader.read_file(io.BufferedReader(io.BytesIO(content))))


def is_plain(data):
    if type(data) is dict:
        return all(type(key) is str and is_plain(value) for key, value in data.items())
    if type(data) is list:
        return all(map(is_plain, data))
    return data is None or type(data) in (str, int, float, bool)


def assert_plain_or_rejected(reader, value):
    assert is_plain(reader.decode_key(value))
    try:
        outcome = reader.decode(value)
    except InvalidEventError as error:
        outcome = error
    if isinstance(outcome, InvalidEventError):
        assert outcome.code in ("not_json", "too_large")
        assert str(outcome).isprintable()
    else:
        assert is_plain(outcome)


@st.composite
def mutated(draw, value):
    """The bytes, with a few stretches replaced by others."""
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(value)))
        patch = draw(st.binary(max_size=4) | st.just(b"\xfe" + b"\xff" * 8 + b"\x01"))
        value = value[:start] + patch + value[start + draw(st.integers(0, 4)) :]
    return value
