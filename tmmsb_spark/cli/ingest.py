"""Read mail logs once and write clean messages, or preview how they would be read."""

import argparse
from collections import Counter
from contextlib import nullcontext
from typing import Any

import pyarrow as pa

from tmmsb_spark.cli.inputs import add_input_arguments, check_input, open_input, read_options
from tmmsb_spark.cli.options import add_output_arguments
from tmmsb_spark.cli.session import spark_session
from tmmsb_spark.cli.terminal import table
from tmmsb_spark.engine.publishing import rows_output
from tmmsb_spark.engine.vocabulary import PEOPLE
from tmmsb_spark.errors import InputError
from tmmsb_spark.people.pseudonyms import PseudonymKey, errors_redacted
from tmmsb_spark.readers.counters import many
from tmmsb_spark.readers.detect.inventory import FileGroup
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.reading import Preview, read_preview
from tmmsb_spark.storage.files import TABLE_PREFIX, is_remote
from tmmsb_spark.storage.key_file import read_key
from tmmsb_spark.storage.output import Output
from tmmsb_spark.workflows.ingest import LABELS, MESSAGES, Checks, write_messages

_MESSAGES_SHOWN, _RECIPIENTS_SHOWN, _LAYOUTS_SHOWN = 10, 4, 10
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def describe(preview: Preview, options: ReadOptions) -> str:
    key, groups = read_key(options.pseudonym_key), preview.counters.inventory.groups
    parts = [_layout(group) for group in groups[:_LAYOUTS_SHOWN]]
    if len(groups) > _LAYOUTS_SHOWN:
        parts.append(f"And {many(len(groups) - _LAYOUTS_SHOWN, 'more layout')}.")
    if preview.messages:
        rows = [_row(message, key) for message in preview.messages[:_MESSAGES_SHOWN]]
        parts.append(table(["time (UTC)", "sender", "recipients"], rows, left=[0, 1, 2]))
    parts.append("\n".join([*_remarks(preview), *_checks(preview, key).lines()]))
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
    counters = preview.counters
    rows = many(counters.rows, "row") if preview.is_whole else f"the first {counters.rows:,} rows"
    return [
        f"Found {many(counters.kept, 'message')} in {rows}.",
        *counters.remarks(is_preview=True),
    ]


def _checks(preview: Preview, key: PseudonymKey | None) -> Checks:
    found = Checks.on_driver(pa.Table.from_pylist(preview.messages, PEOPLE), preview.is_whole)
    if key is None:
        return found
    return Checks(found.warnings, {key.person(name): why for name, why in found.robots.items()})


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... (--output DIR | --preview) [options]"
    add_input_arguments(parser)
    what = "the folder for the messages, as Parquet, or table:NAME"
    add_output_arguments(parser, what, required=False)
    parser.add_argument(
        "--preview",
        action="store_true",
        help="print the layout, the columns and the first messages, and write nothing",
    )


def run(args: argparse.Namespace) -> str:
    if args.output is None and not args.preview:
        raise InputError("--output is required, or --preview to see how the input would be read.")
    check_input(args)
    if args.preview:
        return _preview(args)
    output = rows_output(args.output, MESSAGES, args.overwrite, args.input)
    with spark_session(args) as spark, open_input(spark, args) as log, output.staged() as folder:
        checks = write_messages(log, folder)
    lines = [log.summary(), *checks.lines(), f"Wrote the messages to {output.location}."]
    if log.labels is not None and isinstance(output, Output):
        lines.append(f"Wrote subreddit counts for --labels to {output.location / LABELS}.")
    return "\n".join(lines)


def _preview(args: argparse.Namespace) -> str:
    options = read_options(args)
    needs_spark = any(name.startswith(TABLE_PREFIX) or is_remote(name) for name in args.input)
    with (
        errors_redacted(read_key(options.pseudonym_key)),
        spark_session(args) if needs_spark else nullcontext() as spark,
    ):
        return describe(read_preview(spark, args.input, options), options)
