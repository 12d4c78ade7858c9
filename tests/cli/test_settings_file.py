import tomllib
from pathlib import Path

import pytest

from ripplerec.cli.settings_file import read_settings_text, with_settings
from ripplerec.store import SettingsError, load_settings

TABLES = """
# The home page.
[scenario.home]
recency = 0.9
half_life = 60

[[input]]
path = "a.csv"
"""


def test_a_setting_is_changed_in_place_and_a_new_one_is_appended():
    before = '# ours\n"recency"  = 0.5  # by trial\n\nnamespace = "shop"'
    after = '# ours\n"recency"  = 0.85  # by trial\n\nnamespace = "shop"\nhalf_life = 1e-07\n'
    assert with_settings(before, {"half_life": 1e-7, "recency": 0.85}) == after


@pytest.mark.parametrize("top", ["", 'namespace = "shop"\nrecency = 0.5\n'])
def test_tables_stay_as_they_are_and_get_no_setting(top):
    values = {"recency": 0.85, "half_life": 30.0, "clustering": "dense"}
    written = with_settings(top + TABLES, values)
    assert written.endswith(TABLES)
    assert tomllib.loads(written) == tomllib.loads(top + TABLES) | values


def test_a_line_of_a_long_text_is_not_taken_for_a_setting():
    before = 'token = """\nrecency = 1\n"""\n'
    assert with_settings(before, {"recency": 0.85}) == f"{before}recency = 0.85\n"


def test_a_setting_that_is_unset_against_its_preset_is_read_back():
    written = with_settings("", {"preset": "adsorption-d", "half_life": None})
    Path("ripplerec.toml").write_text(written)
    assert load_settings().half_life is None


def test_a_missing_file_is_empty_and_one_that_is_not_toml_is_refused():
    path = Path("notes.txt")
    assert read_settings_text(path) == ""
    path.write_text("some notes")
    with pytest.raises(SettingsError, match=r"notes\.txt is no settings file"):
        read_settings_text(path)
