import functools
import pickle
import re
from pathlib import Path

import msgspec
import pytest

from ripplerec.store import Settings, SettingsError
from ripplerec.store.credentials import read_secret
from ripplerec.store.graph.settings import GraphSettings
from ripplerec.store.settings import load_settings
from ripplerec.store.settings.group import ALL, SettingsGroup, declarations_of
from ripplerec.store.settings.order import in_field_order
from ripplerec.stream.kafka.election import group_of

ENDPOINT = {
    "kafka_sasl": "OAUTHBEARER",
    "kafka_oauth_url": "https://idp/token",
    "kafka_oauth_client_id": "id",
    "kafka_oauth_client_secret": "secret",
}


def test_flags_beat_variables_which_beat_the_file_which_beats_the_preset(monkeypatch):
    Path("ripplerec.toml").write_text('preset="adsorption-d"\nlabels=1\nradius=1\nbudget=1\n')
    monkeypatch.setenv("RIPPLEREC_RADIUS", "2")
    monkeypatch.setenv("RIPPLEREC_BUDGET", "2")
    settings = load_settings({"budget": "3", "radius": None})
    assert (settings.half_life, settings.labels, settings.radius, settings.budget) == (0, 1, 2, 3)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"lables": 3}, "did you mean `labels`"),
        ({"labels": 0}, "labels"),
        ({"drift": "nan"}, "drift"),
        ({"preset": "best"}, "adsorption-d"),
        ({"injection": 0.9}, "more than 1"),
        ({"topic": "my events"}, "letters, digits"),
        ({"kafka": "kafka://host:9092"}, "HOST:PORT"),
        ({"shard": "2/2"}, "I from 0 to N - 1"),
        ({"monitor": "everywhere"}, "PORT"),
        ({"kafka_sasl": "PLAIN", "kafka_user": "u"}, "all or none"),
        ({"kafka_oauth_scope": "kafka"}, "needs `kafka_sasl` to be OAUTHBEARER"),
        ({"kafka_sasl": "OAUTHBEARER"}, "or else `kafka_oauth_function`"),
        (ENDPOINT | {"kafka_oauth_function": "a:b"}, "not both"),
        (ENDPOINT | {"kafka_user": "u"}, "takes no `kafka_user`"),
        (ENDPOINT | {"kafka_oauth_url": "idp/token"}, "HTTP or HTTPS"),
        (ENDPOINT | {"kafka_oauth_url": "https://me:pw@idp/token"}, "without credentials"),
        (ENDPOINT | {"kafka_oauth_extensions": "extension_pool=1"}, "only letters"),
        ({"kafka_sasl": "OAUTHBEARER", "kafka_oauth_function": "a.b"}, "MODULE:FUNCTION"),
    ],
)
def test_a_bad_setting_is_named(given, cause):
    with pytest.raises(SettingsError, match=cause):
        Settings.of(**given)


def test_a_broken_settings_file_is_named():
    Path("ripplerec.toml").write_text("labels = ")
    with pytest.raises(SettingsError, match=r"ripplerec\.toml"):
        load_settings()


def test_the_manual_lists_every_setting_with_its_default():
    page = (Path(__file__).parents[2] / "docs" / "settings.md").read_text()
    rows = dict(re.findall(r"^\| `(\w+)`(?: \*)? \| `?([^|`]+)`? \|", page, re.MULTILINE))
    for name in Settings.__struct_fields__:
        value = getattr(Settings(), name)
        written = str(value).lower() if isinstance(value, bool) else str(value).removesuffix(".0")
        assert rows[name] == ("unset" if value in (None, "") else written)


def test_the_manual_marks_the_settings_that_do_not_shape_a_checkpoint():
    page = (Path(__file__).parents[2] / "docs" / "settings.md").read_text()
    marked = set(re.findall(r"^\| `(\w+)` \* \|", page, re.MULTILINE))
    assert marked | {"preset"} == set(Settings.__struct_fields__) - Settings().model().keys()


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ({}, "ripplerec-c4ae3081a01a"),
        ({"preset": "adsorption-d", "labels": 8}, "ripplerec-08209d996aa7"),
        (
            {"min_fraction": 0.5, "half_life": 10, "coview_width": 64, "clustering": "dense"}
            | {"recency": 0.5, "injection": 0.05, "coview_prior": 1, "labels": 32, "drift": 0.2}
            | {"text_links": 2, "trend_share": 3, "budget": 5},
            "ripplerec-a9414950bbcc",
        ),
    ],
)
def test_the_name_of_the_consumer_group_never_changes(given, name):
    assert group_of(Settings.of(**given)) == name


def test_a_new_setting_follows_the_released_ones_whichever_group_has_it():
    names = ["zeta", "labels", "alpha", "kafka"]
    assert in_field_order(names) == ["kafka", "labels", "alpha", "zeta"]


def test_settings_are_one_immutable_value_that_is_also_each_group():
    settings = Settings.of(labels=8)
    assert isinstance(settings, GraphSettings)
    assert not hasattr(settings, "__dict__"), "a group lacks `__slots__ = ()`"
    assert {settings, pickle.loads(pickle.dumps(settings))} == {Settings(labels=8)}
    assert msgspec.structs.replace(settings, labels=Settings().labels) == Settings()
    with pytest.raises(AttributeError, match="immutable"):
        settings.labels = 9


@pytest.mark.parametrize(
    ("name", "members", "cause"),
    [
        ("speed", {}, "must list"),
        ("speed", {"_changeable": frozenset({"sped"})}, "must list"),
        ("retention", {"_changeable": ALL}, "two groups define the setting `retention`"),
    ],
)
def test_a_group_that_is_declared_wrongly_is_refused(name, members, cause):
    group = type("Group", (SettingsGroup,), {"__annotations__": {name: int}, name: 1, **members})
    with pytest.raises(TypeError, match=cause):
        declarations_of([GraphSettings, group])


@pytest.mark.parametrize(
    "given",
    [
        {"token": "s3cret"},
        {"redis_password": "s3cret"},
        {"redis_sentinel_password": "s3cret"},
        {"redis": "redis://host?password=s3cret"},
        {"kafka_sasl": "PLAIN", "kafka_user": "u", "kafka_password": "s3cret"},
        ENDPOINT | {"kafka_oauth_client_secret": "s3cret"},
        {"kafka_sasl": "OAUTHBEARER", "kafka_oauth_function": functools.partial(str, "s3cret")},
    ],
)
def test_no_secret_is_in_the_representation(given):
    assert "s3cret" not in repr(Settings.of(**given))


def test_secrets_come_from_variables_or_files_and_are_never_shown(monkeypatch):
    Path("password").write_text("from a file\n")
    monkeypatch.setenv("RIPPLEREC_TOKEN", "from a variable")
    settings = load_settings({"redis_password_file": "password", "redis": "redis://u:in-url@h:1"})
    assert settings.secret("token") == "from a variable"
    assert settings.redis_url.endswith("?password=from%20a%20file")
    assert not re.search("from a|in-url", f"{settings} {settings.model()} {settings.chosen()}")
    with pytest.raises(SettingsError, match="cannot read `token_file`: No such file"):
        Settings.of(token_file="missing").secret("token")


@pytest.mark.parametrize(
    ("name", "written", "read"),
    [
        ("token", "\ufeff s3cret \r\n", "s3cret"),
        ("token", "s3cret\xa0", "s3cret"),
        ("kafka_oauth_client_secret", "s3cret \n", "s3cret"),
        ("kafka_password", " pä ss \r\n", " pä ss "),
        ("redis_password", " pä ss \n", " pä ss "),
    ],
)
def test_only_a_password_keeps_the_spaces_around_it(name, written, read):
    Path("secret").write_bytes(written.encode())
    assert read_secret(name, "", "secret") == read


@pytest.mark.parametrize(
    ("name", "written", "cause"),
    [
        ("token", b" \n", "is empty"),
        ("redis_password", b" \n", "is empty"),
        ("token", b"s3cret\n# a comment\n", "one line"),
        ("token", "pä".encode("latin-1"), "not UTF-8"),
        ("kafka_password", "s3cret".encode("utf-16-le"), "NUL"),
    ],
)
def test_a_secret_that_cannot_work_is_refused_from_a_file_or_a_variable(name, written, cause):
    Path("secret").write_bytes(written)
    for given in [("", "secret"), (written.decode(errors="surrogateescape"), "")]:
        with pytest.raises(SettingsError, match=cause):
            read_secret(name, *given)
