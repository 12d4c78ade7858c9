"""Brings Snowplow's enriched events into the flat JSON of its analytics SDKs.

There a self-describing event is the field `unstruct_event_VENDOR_NAME_MODEL`, and the entities of a
schema are the list `contexts_VENDOR_NAME_MODEL`. An empty column is left out.
"""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import msgspec

from ....store.attributes import as_number
from ....store.errors import InvalidEventError

__all__: list[str] = []

_COLUMNS = """
    app_id platform etl_tstamp:time collector_tstamp:time dvce_created_tstamp:time event event_id
    txn_id:number name_tracker v_tracker v_collector v_etl user_id user_ipaddress user_fingerprint
    domain_userid domain_sessionidx:number network_userid geo_country geo_region geo_city
    geo_zipcode geo_latitude:number geo_longitude:number geo_region_name ip_isp ip_organization
    ip_domain ip_netspeed page_url page_title page_referrer page_urlscheme page_urlhost
    page_urlport:number page_urlpath page_urlquery page_urlfragment refr_urlscheme refr_urlhost
    refr_urlport:number refr_urlpath refr_urlquery refr_urlfragment refr_medium refr_source
    refr_term mkt_medium mkt_source mkt_term mkt_content mkt_campaign contexts se_category se_action
    se_label se_property se_value:number unstruct_event tr_orderid tr_affiliation tr_total:number
    tr_tax:number tr_shipping:number tr_city tr_state tr_country ti_orderid ti_sku ti_name
    ti_category ti_price:number ti_quantity:number pp_xoffset_min:number pp_xoffset_max:number
    pp_yoffset_min:number pp_yoffset_max:number useragent br_name br_family br_version br_type
    br_renderengine br_lang br_features_pdf:flag br_features_flash:flag br_features_java:flag
    br_features_director:flag br_features_quicktime:flag br_features_realplayer:flag
    br_features_windowsmedia:flag br_features_gears:flag br_features_silverlight:flag
    br_cookies:flag br_colordepth br_viewwidth:number br_viewheight:number os_name os_family
    os_manufacturer os_timezone dvce_type dvce_ismobile:flag dvce_screenwidth:number
    dvce_screenheight:number doc_charset doc_width:number doc_height:number tr_currency
    tr_total_base:number tr_tax_base:number tr_shipping_base:number ti_currency ti_price_base:number
    base_currency geo_timezone mkt_clickid mkt_network etl_tags dvce_sent_tstamp:time
    refr_domain_userid refr_dvce_tstamp:time derived_contexts domain_sessionid derived_tstamp:time
    event_vendor event_name event_format event_version event_fingerprint true_tstamp:time
"""
_READERS: dict[str, Callable[[str], object]] = {
    "": str,
    "time": lambda text: text.replace(" ", "T") + "Z",
    "number": as_number,
    "flag": lambda text: text == "1",
}
COLUMNS = {
    name: _READERS[kind] for name, _, kind in (column.partition(":") for column in _COLUMNS.split())
}
"""The columns of the enriched TSV format in their order, each with the function that reads it."""
_OFTEN_EMPTY_AT_END = 2
"""A line that was stripped of white space lacks so many columns at most."""
_LEAST_TABS = 20
"""Text with fewer tabs is not taken for a line of TSV."""
_SELF_DESCRIBING = ("unstruct_event", "contexts", "derived_contexts")
_SCHEMA_URI = re.compile(r"iglu:([\w.-]{1,200})/([\w-]{1,200})/[\w-]{1,50}/(\d{1,9})-")


def parse_tsv(value: bytes) -> dict[str, Any] | None:
    """Return the flat form of a line of enriched TSV, or None if the value is something else.

    Raises:
        InvalidEventError: It is TSV, but no enriched event.
    """
    if value.count(b"\t") < _LEAST_TABS or value.lstrip().startswith((b"{", b"[")):
        return None
    try:
        cells = value.decode().rstrip("\r\n").split("\t")
    except UnicodeDecodeError:
        raise InvalidEventError("the message is not UTF-8", code="not_json") from None
    if not len(COLUMNS) - _OFTEN_EMPTY_AT_END <= len(cells) <= len(COLUMNS):
        fault = f"the message has {len(cells)} columns, and an enriched event has {len(COLUMNS)}"
        raise InvalidEventError(fault, code="not_json")
    columns = zip(COLUMNS.items(), cells, strict=False)
    return flattened({name: read(cell) for (name, read), cell in columns if cell})


def flattened(event: dict[str, Any]) -> dict[str, Any]:
    """Return an event in the flat form, which it may have already.

    Raises:
        InvalidEventError: A field that should be self-describing JSON is not.
    """
    if event.keys().isdisjoint(_SELF_DESCRIBING):
        return event
    flat = {name: value for name, value in event.items() if name not in _SELF_DESCRIBING}
    entities: dict[str, list[object]] = {}
    for field in _SELF_DESCRIBING:
        try:
            for schema, data in _described(event.get(field)):
                if field == "unstruct_event":
                    flat[f"unstruct_event_{_flat_name(schema)}"] = data
                else:
                    entities.setdefault(f"contexts_{_flat_name(schema)}", []).append(data)
        except (ValueError, TypeError, KeyError, RecursionError):
            raise InvalidEventError(f"`{field}` is no self-describing JSON") from None
    return flat | entities


def _described(value: Any) -> list[tuple[str, object]]:
    """Return the schema and the data of each object in a field, with or without its envelope."""
    if not value:
        return []
    if isinstance(value, str):
        value = msgspec.json.decode(value)
    if isinstance(value, dict) and _flat_name(value["schema"]).startswith(
        (
            "com_snowplowanalytics_snowplow_unstruct_event_",
            "com_snowplowanalytics_snowplow_contexts_",
        )
    ):
        value = value["data"]
    objects = value if isinstance(value, list) else [value]
    return [(each["schema"], each["data"]) for each in objects]


@lru_cache(maxsize=1024)
def _flat_name(schema: str) -> str:
    """Return `com_acme_my_event_1` for `iglu:com.acme/myEvent/jsonschema/1-0-2`."""
    match = _SCHEMA_URI.match(schema)
    if match is None:
        raise ValueError(schema)
    name = re.sub(r"(?<=[^A-Z_])(?=[A-Z])", "_", match[2])
    return re.sub(r"[.-]", "_", f"{match[1]}_{name}_{match[3]}").lower()
