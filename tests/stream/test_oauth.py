"""Getting and keeping tokens, without a broker."""

import ssl
import threading
import time
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import pytest
import trustme

from ripplerec.store import Settings, SettingsError, UnavailableError
from ripplerec.stream.embedded import HOST
from ripplerec.stream.kafka import oauth
from ripplerec.stream.kafka.oauth import token_cache
from tests.support.identity_provider import SECRET, IdentityProvider, signed_in

WAIT = 30


class Clock:
    """In place of the module `time`, so that tokens age at once."""

    time = staticmethod(time.time)
    skipped = 0

    def monotonic(self):
        return time.monotonic() + self.skipped


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(oauth, "time", clock := Clock())
    monkeypatch.setattr(oauth, "RENEWAL_WAIT_SECONDS", WAIT)
    return clock


@pytest.fixture
def provider(monkeypatch):
    monkeypatch.setattr(oauth, "_caches", {})
    with IdentityProvider(lifetime=1000) as provider:
        yield provider


def from_function(function):
    return token_cache(Settings.of(kafka_sasl="OAUTHBEARER", kafka_oauth_function=function))


@pytest.mark.parametrize("mood", ["well", "form only"])
def test_a_token_is_kept_and_renewed_before_it_expires(provider, clock, mood):
    provider.mood = mood
    cache = token_cache(Settings.of(**provider.settings))
    tokens = []
    for clock.skipped in (0, 600, 750, 760):
        tokens.append(cache.token(WAIT))
    first, second = provider.issued
    assert tokens == [first, first, second, second]


def test_only_settings_that_agree_on_oauth_share_a_token(provider):
    cache = token_cache(Settings.of(**provider.settings))
    assert token_cache(Settings.of(**provider.settings, topic="other")) is cache
    assert token_cache(Settings.of(**provider.settings | {"kafka_oauth_scope": "all"})) is not cache


def test_a_valid_token_outlasts_an_outage_and_an_expired_one_is_not_used(provider, clock, caplog):
    cache = token_cache(Settings.of(**provider.settings))
    first = cache.token(WAIT)
    provider.mood = "down"
    for clock.skipped in (800, 900):
        assert cache.token(WAIT) == first
    assert caplog.text.count("cannot renew") == 1
    clock.skipped = 1001
    with pytest.raises(UnavailableError, match=r"/token: HTTP 503$"):
        cache.token(WAIT)
    provider.mood = "well"
    clock.skipped = 1003
    assert cache.token(WAIT) == provider.issued[1]


@pytest.mark.parametrize(
    ("mood", "changes", "cause"),
    [
        ("well", {"kafka_oauth_client_secret": "wr0ng"}, r"401 invalid_client \*\*\* is wrong"),
        ("well", {"kafka_oauth_scope": "all"}, "400 invalid_scope"),
        ("redirecting", {}, "HTTP 302"),
        ("HTML", {}, "no `access_token`"),
        ("hanging", {}, "did not answer in time"),
    ],
)
def test_why_an_endpoint_gives_no_token_is_told_without_the_secret(provider, mood, changes, cause):
    provider.mood = mood
    with pytest.raises(UnavailableError, match=cause):
        token_cache(Settings.of(**provider.settings | changes)).token(
            0.1 if mood == "hanging" else WAIT
        )


def test_an_endpoint_with_tls_is_verified_and_a_rotated_secret_is_read(clock):
    authority = trustme.CA()
    authority.cert_pem.write_to_path("ca.pem")
    authority.issue_cert(HOST).configure_cert(tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
    Path("secret").write_text("old")
    with IdentityProvider(tls=tls) as provider:
        with pytest.raises(UnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
            token_cache(Settings.of(**provider.settings)).token(WAIT)
        files = {"kafka_oauth_ca_file": "ca.pem", "kafka_oauth_client_secret_file": "secret"}
        cache = token_cache(Settings.of(**provider.settings, **files))
        with pytest.raises(UnavailableError, match="invalid_client"):
            cache.token(WAIT)
        Path("secret").write_text(f"{SECRET} \n", encoding="utf-8")
        clock.skipped = 2
        assert cache.token(WAIT) == provider.issued[0]


@pytest.mark.parametrize(
    "result",
    [
        lambda: signed_in("app", 400)[0],
        lambda: ("opaque", time.time() + 400),
        lambda: ("opaque", int(time.time() + 400) * 1000),
        lambda: ("opaque", datetime.now(UTC) + timedelta(seconds=400)),
        lambda: ("opaque", 400),
    ],
)
def test_a_function_is_called_again_when_its_token_nears_its_expiry(clock, result):
    calls = []
    cache = from_function(lambda: calls.append(clock.skipped) or result())
    for clock.skipped in (0, 200, 300, 310):
        cache.token(WAIT)
    assert calls == [0, 300]


def test_a_function_may_be_a_coroutine_or_give_an_expiry_that_is_past():
    async def token():
        return "late", time.time() - 3600

    assert from_function(token).token(WAIT) == "late"


def test_a_function_that_never_returns_is_called_again(clock, monkeypatch):
    monkeypatch.setattr(oauth, "RENEWAL_WAIT_SECONDS", 0)
    done = threading.Event()
    cache = from_function(lambda: "second" if clock.skipped else done.wait())
    with pytest.raises(UnavailableError, match="did not answer in time"):
        cache.token(0.5)
    clock.skipped = oauth.ABANDON_SECONDS
    assert cache.token(WAIT) == "second"
    done.set()


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda: {}[SECRET], r"it raised KeyError at \S+test_oauth.py:\d+$"),
        (lambda: None, "no token$"),
        (lambda: "two\x01parts", "no token$"),
        (lambda: ("token", "soon"), "neither a number nor a datetime$"),
    ],
)
def test_a_failing_function_is_told_without_its_text(function, cause):
    with pytest.raises(UnavailableError, match=cause):
        from_function(function).token(WAIT)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("no_such:token", "PYTHONPATH"), ("json:nothing", "nothing"), ("math:pi", "no function")],
)
def test_a_function_that_is_not_there_is_a_bad_setting(name, cause):
    with pytest.raises(SettingsError, match=cause):
        from_function(name)


def test_settings_show_neither_the_secret_nor_a_functions_arguments(provider):
    function = {"kafka_sasl": "OAUTHBEARER", "kafka_oauth_function": partial(str, SECRET)}
    assert "s3cret" not in repr([Settings.of(**provider.settings), Settings.of(**function)])
