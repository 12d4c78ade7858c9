"""The settings of Redis: which server and namespace to use, and how to sign in."""

from urllib.parse import quote, urlencode

from ..errors import SettingsError
from ..settings.group import ALL, SettingsGroup, Text

__all__: list[str] = []


class RedisSettings(SettingsGroup):
    """All that a reader or a writer needs to reach its records."""

    __slots__ = ()
    _changeable = ALL

    redis: Text = "redis://localhost:6379"
    """The URL of Redis, Valkey or one node of a cluster, or a `redis+sentinel://` one."""
    namespace: Text = "ripplerec"
    """The prefix of every Redis key."""
    redis_user: str = ""
    """An ACL user, if the URL has none."""
    redis_password: str = ""
    """The password, if the URL has none."""
    redis_password_file: str = ""
    """A file that holds `redis_password`."""
    redis_sentinel_password: str = ""
    """For a `redis+sentinel://` URL, the password of the sentinels themselves."""
    redis_sentinel_password_file: str = ""
    """A file that holds `redis_sentinel_password`."""
    redis_ca_file: str = ""
    """For a `rediss://` URL, a file of the certificate authorities to trust beside the system's."""
    redis_cert_file: str = ""
    """A file with our own certificate, for a server that asks for one."""
    redis_key_file: str = ""
    """A file with the key of our certificate, if that is not in `redis_cert_file`."""

    @property
    def redis_url(self) -> str:
        """The URL in `redis`, with the credentials and certificates that other settings give.

        Raises:
            SettingsError: A password's file cannot be used, or there are certificates without TLS.
        """
        files = {
            "ssl_ca_certs": self.redis_ca_file,
            "ssl_certfile": self.redis_cert_file,
            "ssl_keyfile": self.redis_key_file,
        }
        if any(files.values()) and not self.redis.startswith(("rediss://", "rediss+sentinel://")):
            raise SettingsError("certificates for Redis need a `rediss://` URL")
        options = {
            "username": self.redis_user,
            "password": self.secret("redis_password"),
            **files,
            "sentinel_password": self.secret("redis_sentinel_password"),
        }
        given = {name: value for name, value in options.items() if value}
        if not given:
            return self.redis
        separator = "&" if "?" in self.redis else "?"
        return f"{self.redis}{separator}{urlencode(given, quote_via=quote)}"
