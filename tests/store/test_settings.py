import re
from pathlib import Path

import pytest

from ripplerec.store import Settings, SettingsError
from ripplerec.store.settings import load_settings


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
