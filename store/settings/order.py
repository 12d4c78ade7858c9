"""The order of the fields of `Settings`, which does not depend on how they are grouped.

The names of the consumer group and of the shards' topics are hashes of settings in this order. If
it changed, workers of two versions would no longer stand by for each other. Never edit the list: a
new setting needs no entry, and follows the listed ones in the order of the alphabet.
"""

from collections.abc import Iterable

__all__: list[str] = []

_FIXED_ORDER = """
    kafka topic group redis namespace state checkpoint_interval preset batch_size shard monitor
    log_format kafka_tls kafka_ca_file kafka_cert_file kafka_key_file kafka_sasl kafka_user
    kafka_password kafka_password_file kafka_oauth_url kafka_oauth_client_id
    kafka_oauth_client_secret kafka_oauth_client_secret_file kafka_oauth_scope
    kafka_oauth_ca_file kafka_oauth_function kafka_oauth_extensions redis_user redis_password
    redis_password_file redis_sentinel_password redis_sentinel_password_file redis_ca_file
    redis_cert_file redis_key_file token token_file min_fraction half_life retention recency
    coview_window coview_falloff coview_backward coview_apart coview_width injection
    item_continuation user_continuation tag_continuation watch_share viewer_share viewer_window
    coview_share tag_share link_share coview_prior popularity_damping freshness_half_life
    authority_boost text_links trend_half_life trend_share labels viewer_labels radius drift
    settled_drift budget clustering cluster_neighbours cluster_size cluster_seeds cluster_drift
    pagerank_restart heterrank_restart heterrank_user_links heterrank_item_links
    heterrank_tag_links heterrank_user_tags heterrank_item_tags heterrank_tag_items
    heterrank_tag_restarts heterrank_user_restarts tag_habits list_size min_views sample_size
    pixie_steps pixie_restart pixie_stop_items pixie_stop_visits pixie_tag_weight
    prune_duplicates prune_entropy prune_delta
"""


def in_field_order(names: Iterable[str]) -> list[str]:
    """Return the names of settings in the order that they have as fields of `Settings`."""
    positions = {name: position for position, name in enumerate(_FIXED_ORDER.split())}
    return sorted(names, key=lambda name: (positions.get(name, len(positions)), name))
