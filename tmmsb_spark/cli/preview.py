"""``ingest --preview``: how an input would be read, in words."""

from collections import Counter
from typing import Any

from tmmsb_spark.cli.terminal import table
from tmmsb_spark.logs.account.plausibility import Doubts, MessageCounts, doubts, ids_like_times
from tmmsb_spark.logs.account.tally import many
from tmmsb_spark.logs.detect.groups import FileGroup
from tmmsb_spark.logs.options import ReadOptions
from tmmsb_spark.logs.preview import Preview
from tmmsb_spark.pseudonyms import PseudonymKey, read_key

_MESSAGES_SHOWN, _RECIPIENTS_SHOWN, _LAYOUTS_SHOWN = 10, 4, 10
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def describe(preview: Preview, options: ReadOptions) -> str:
    key, groups = read_key(options.pseudonym_key), preview.tally.inventory.groups
    parts = [_layout(group) for group in groups[:_LAYOUTS_SHOWN]]
    if len(groups) > _LAYOUTS_SHOWN:
        parts.append(f"And {many(len(groups) - _LAYOUTS_SHOWN, 'more layout')}.")
    if preview.messages:
        rows = [_row(message, key) for message in preview.messages[:_MESSAGES_SHOWN]]
        parts.append(table(["time (UTC)", "sender", "recipients"], rows, left=[0, 1, 2]))
    parts.append("\n".join([*_remarks(preview), *_doubts(preview, key).lines()]))
    text = "\n\n".join([*parts, "This was a preview: no filter was applied and nothing written."])
    return key.redact(text) if key else text


def _layout(group: FileGroup) -> str:
    layout, files = group.layout, group.files
    name = Counter(file.format_name for file in files).most_common(1)[0][0]
    details = [name]
    if layout.dialect and not layout.dialect.is_ragged:
        details.append(f"separated by {_SEPARATORS.get(layout.dialect.separator, 'the byte 0x14')}")
    if layout.envelope:
        details.append(f"with its rows under {layout.envelope!r}")
    more = f" and {many(len(files) - 1, 'more file')}" if len(files) > 1 else ""
    lines = [f"{files[0].source.name}{more}: {', '.join(details)}"]
    for meaning, columns in layout.column_names.items():
        lines += [f"  {meaning:<13} {column}" for column in columns]
    return "\n".join(lines)


def _row(message: dict[str, Any], key: PseudonymKey | None) -> list[str]:
    people = [message["sender"], *message["recipients"][:_RECIPIENTS_SHOWN]]
    sender, *recipients = map(key.person, people) if key else people
    if rest := len(message["recipients"]) - len(recipients):
        recipients.append(f"and {rest:,} more")
    time = f"{message['timestamp']:%Y-%m-%d %H:%M:%S}" if message["timestamp"] else "unknown"
    return [time, sender, "; ".join(recipients)]


def _remarks(preview: Preview) -> list[str]:
    tally = preview.tally
    rows = many(tally.rows, "row") if preview.is_whole else f"the first {tally.rows:,} rows"
    return [f"Found {many(tally.kept, 'message')} in {rows}.", *tally.remarks(is_preview=True)]


def _doubts(preview: Preview, key: PseudonymKey | None) -> Doubts:
    activity = MessageCounts.of((m["sender"], m["recipients"]) for m in preview.messages)
    if not preview.is_whole:  # in the first rows of any log, most people appear once
        return Doubts(ids_like_times(activity), [])
    found = doubts(activity)
    if key is None:
        return found
    robots = [robot._replace(person=key.person(robot.person)) for robot in found.robots]
    return Doubts(found.warnings, robots, names_flags=False)
