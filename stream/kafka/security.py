"""Turns the settings of TLS and SASL into the options that kafka-python and aiokafka share."""

import asyncio
import ssl
from typing import Any

from kafka.errors import KafkaConnectionError
from kafka.net.sasl.oauth import AbstractTokenProvider

from ...store.credentials import sasl_extensions
from ...store.errors import SettingsError, UnavailableError
from ...store.settings.kafka import KafkaSecuritySettings
from .oauth import token_cache

__all__: list[str] = []

TOKEN_SECONDS = 4.0
"""A connection waits this long for a token. kafka-python does nothing else meanwhile."""


def security_options(settings: KafkaSecuritySettings) -> dict[str, Any]:
    """Return the TLS and SASL arguments of kafka-python's clients, without asking any server.

    Raises:
        SettingsError: A file or a function that the settings name cannot be read.
    """
    return _options(settings, _BlockingTokenProvider)


def aiokafka_security_options(settings: KafkaSecuritySettings) -> dict[str, Any]:
    """Return what `security_options` does, for aiokafka's clients."""
    # Imported here, since `ripplerec-client` has this module and does not install aiokafka.
    from aiokafka.abc import AbstractTokenProvider as AiokafkaTokenProvider

    AiokafkaTokenProvider.register(_AsyncTokenProvider)  # aiokafka checks the provider's type.
    return _options(settings, _AsyncTokenProvider)


def require_token(settings: KafkaSecuritySettings, seconds: float) -> None:
    """Raise `UnavailableError` if the settings choose OAUTHBEARER and no token comes in `seconds`.

    A client would only report that as a time-out.
    """
    if settings.kafka_sasl == "OAUTHBEARER":
        token_cache(settings).token(seconds)


class _TokenProvider:
    """What the token providers for the two libraries share."""

    def __init__(self, settings: KafkaSecuritySettings) -> None:
        self._cache = token_cache(settings)
        self._extensions = sasl_extensions(settings.kafka_oauth_extensions)

    def extensions(self) -> dict[str, str]:
        return self._extensions


class _BlockingTokenProvider(_TokenProvider, AbstractTokenProvider):  # type: ignore[misc]
    def token(self) -> str:
        try:
            return self._cache.token(TOKEN_SECONDS)
        except UnavailableError as error:
            raise KafkaConnectionError(error) from None  # The client then tries again.


class _AsyncTokenProvider(_TokenProvider):
    async def token(self) -> str:
        return await asyncio.to_thread(self._cache.token, TOKEN_SECONDS)


def _options(
    settings: KafkaSecuritySettings, provider_type: type[_TokenProvider]
) -> dict[str, Any]:
    context = _tls_context(settings)
    if not settings.kafka_sasl:
        return {"security_protocol": "SSL" if context else "PLAINTEXT", "ssl_context": context}
    options = {
        "security_protocol": "SASL_SSL" if context else "SASL_PLAINTEXT",
        "ssl_context": context,
        "sasl_mechanism": settings.kafka_sasl,
    }
    if settings.kafka_sasl == "OAUTHBEARER":
        return {**options, "sasl_oauth_token_provider": provider_type(settings)}
    return {
        **options,
        "sasl_plain_username": settings.kafka_user,
        "sasl_plain_password": settings.secret("kafka_password"),
    }


def _tls_context(settings: KafkaSecuritySettings) -> ssl.SSLContext | None:
    """Return the context for TLS, or None if the settings do not ask for it."""
    if not (settings.kafka_tls or settings.kafka_ca_file or settings.kafka_cert_file):
        return None
    setting_name = "kafka_ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.kafka_ca_file or None)
        if settings.kafka_cert_file:
            setting_name = "kafka_cert_file` or `kafka_key_file"
            context.load_cert_chain(
                settings.kafka_cert_file, settings.kafka_key_file or None, password=""
            )
    except OSError as error:
        raise SettingsError(f"cannot read `{setting_name}`: {error.strerror}") from None
    return context
