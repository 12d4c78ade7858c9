"""An Apache Kafka broker whose users have only the rights that a test grants them."""

import json
from contextlib import closing

from kafka import KafkaAdminClient
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
)
from msgspec.structs import replace

from tests.support.apache_kafka import ApacheKafka
from tests.support.waiting import eventually

USERS = ("app", "worker", "operator")
PASSWORD = "s3cret-hörse "
"""Every client must send an umlaut and a last space as they are."""
SECURITY = "org.apache.kafka.common.security"


class KafkaWithRights(ApacheKafka):
    """It has the standard authorizer, and `users` who sign in by SASL PLAIN.

    Whoever connects to `address` may do anything, which is how a test arranges and inspects.
    """

    def __init__(self, users=USERS, **properties):
        escaped = json.dumps(PASSWORD)  # as a file of Java properties has it
        accounts = " ".join(f"user_{user}={escaped}" for user in users)
        ours = {
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_plaintext.plain.sasl.jaas.config": (
                f"{SECURITY}.plain.PlainLoginModule required {accounts};"
            ),
        }
        super().__init__(secured=["SASL_PLAINTEXT"], **ours | properties)

    def as_user(self, user, settings):
        """The settings, changed to connect as one of the users."""
        return replace(
            settings,
            kafka=self.addresses["SASL_PLAINTEXT"],
            kafka_sasl="PLAIN",
            kafka_user=user,
            kafka_password=PASSWORD,
        )

    def grant(self, user, operation, kind, name):
        """As in `grant("app", "WRITE", "topic", "events")`. A name ending in `*` is a prefix."""
        self._change(_rule(user, operation, kind, name), is_granted=True)

    def revoke(self, user, operation, kind, name):
        """Undo the `grant` with the same arguments."""
        self._change(_rule(user, operation, kind, name), is_granted=False)

    def _change(self, rule, is_granted):
        with closing(KafkaAdminClient(bootstrap_servers=self.address)) as admin:
            (admin.create_acls if is_granted else admin.delete_acls)([rule])
            eventually(
                lambda: bool(admin.describe_acls(rule)[0]) == is_granted,
                pause=0.02,
                seconds=30,
                explain=lambda: f"the broker did not apply {rule}",
            )


def _rule(user, operation, kind, name):
    is_prefix = name.endswith("*") and name != "*"
    pattern = ResourcePattern(
        ResourceType[kind.upper()],
        name.removesuffix("*") if is_prefix else name,
        ACLResourcePatternType.PREFIXED if is_prefix else ACLResourcePatternType.LITERAL,
    )
    return ACL(
        f"User:{user}", "*", ACLOperation[operation.upper()], ACLPermissionType.ALLOW, pattern
    )
