"""The `peek` command."""

from collections import Counter
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
from typer import Argument, Option

from ..store import Settings, SettingsError
from ..store.events import encode_event
from ..store.records.status import INPUT_OUTCOMES
from ..store.settings.inputs import Format, Input, check_schema_source
from ..store.settings.kafka import check_topic_name
from .options import AsJson
from .output import out, plain, print_json, say

if TYPE_CHECKING:
    from ..stream.inputs.preview import Preview, PreviewedMessage

__all__: list[str] = []

SAMPLED_MESSAGES = 500
"""At least this many messages are read, for the counts and for a proposal."""
SHOWN_CHARACTERS = 600
"""A longer message is cut short, but in JSON."""


def _schema_flag(metavar: str | None, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text, rich_help_panel="A topic without rules")


def peek(
    given: dict[str, Any],
    name: Annotated[
        str | None,
        Argument(metavar="TOPIC", help="Default: the topic of each input, or else our own."),
    ] = None,
    input_name: Annotated[
        str | None, Option("--input", metavar="NAME", help="The topic of this input.")
    ] = None,
    k: Annotated[int, Option("-k", "--k", min=1, max=10_000, help="How many messages.")] = 10,
    as_toml: Annotated[
        bool, _schema_flag(None, "Print only the proposed table, for ripplerec.toml.", "--toml")
    ] = False,
    message_format: Annotated[
        Format | None, _schema_flag(None, "Default: detected.", "--format")
    ] = None,
    schema_registry: Annotated[str, _schema_flag("URL", "Where the schemas are.")] = "",
    schema_file: Annotated[str, _schema_flag("FILE", "The schema of all messages.")] = "",
    as_json: AsJson = False,
) -> None:
    """Show a topic's last messages beside the events that they become, or propose rules for it."""
    from ..stream.inputs.preview import preview
    from ..stream.kafka.last_records import last_records

    settings, topics = _settings_and_topics(given, name, input_name)
    schema = Input(
        name="peek",
        format=message_format or "json",
        schema_registry=schema_registry,
        schema_file=schema_file,
    )
    check_schema_source(schema)
    for topic in topics:
        records = last_records(settings, topic, max(k, SAMPLED_MESSAGES))
        sample = preview(settings, topic, records, schema)
        if as_toml:
            _print_proposal(sample)
        elif as_json:
            print_json(msgspec.structs.replace(sample, messages=sample.messages[-k:]))
        else:
            _print_preview(sample, k)


def _settings_and_topics(
    given: dict[str, Any], name: str | None, input_name: str | None
) -> tuple[Settings, list[str]]:
    """Return the settings, and the topics to show. `--topic` may name that of an input too."""
    without_topic = Settings.of(**{key: value for key, value in given.items() if key != "topic"})
    if given.get("topic") in without_topic.input_topics:
        return without_topic, [name or given["topic"]]
    settings = Settings.of(**given)
    names = {table.name for table in settings.inputs} - set(settings.read_topics)
    if input_name or name in names:
        table = settings.input_named(input_name or name or "")
        if not table.topic:
            raise SettingsError(
                f"input {table.name!r} has no `topic`: for a file, use "
                f"`ripplerec send FILE --input {table.name} --dry-run`"
            )
        return settings, [table.topic]
    if name:
        check_topic_name(name)
        return settings, [name]
    return settings, settings.input_topics or settings.topics


def _print_proposal(sample: "Preview") -> None:
    """Print a proposal so that it can be appended to a file, or say why there is none."""
    if sample.proposal:
        print(f"\n{sample.proposal.strip()}", flush=True)
        say(_summary(sample))
    elif sample.input:
        raise SettingsError(f"the input {sample.input} reads {sample.topic} already")
    elif sample.messages:
        raise SettingsError(f"{sample.topic} needs no rules: name it in the setting `topic`")
    else:
        raise SettingsError(f"{sample.topic} has no messages to propose rules from")


def _print_preview(sample: "Preview", count: int) -> None:
    for message in sample.messages[-count:]:
        key = "" if message.key is None else f", key {message.key:.80}"
        out.print(
            plain(f"partition {message.partition}, offset {message.offset}{key}"), style="dim"
        )
        _print_line(f"  {_shortened(message.message)}")
        for outcome in _outcome_lines(message):
            _print_line(f"  -> {outcome}", style="red" if message.reason else "bold")
    _print_line(_summary(sample))
    if sample.proposal:
        _print_line(f"{sample.topic} has no rules yet. For ripplerec.toml, as --toml prints it:")
        print(f"\n{sample.proposal.strip()}", flush=True)


def _print_line(text: str, style: str | None = None) -> None:
    out.print(plain(text), style=style, soft_wrap=True)


def _shortened(message: object) -> str:
    text = message if isinstance(message, str) else msgspec.json.encode(message).decode()
    return text if len(text) <= SHOWN_CHARACTERS else f"{text[:SHOWN_CHARACTERS]}..."


def _outcome_lines(message: "PreviewedMessage") -> list[str]:
    if message.outcome == "rejected":
        return [f"rejected: {message.reason}"]
    return [encode_event(event).decode() for event in message.events] or ["skipped"]


def _summary(sample: "Preview") -> str:
    """Return how the sampled messages were read, and what has become of them."""
    if not sample.messages:
        return f"{sample.topic} has no messages"
    if sample.input:
        rules = f"by the input {sample.input}"
    else:
        rules = "by the proposed rules" if sample.proposal else "as events in our own form"
    counts = Counter(message.outcome for message in sample.messages)
    outcomes = ", ".join(f"{counts[name]:,} {name}" for name in INPUT_OUTCOMES)
    return f"The last {len(sample.messages):,} messages of {sample.topic}, {rules}: {outcomes}"
