"""Files that can be read together."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from pyspark.sql import DataFrame

from tmmsb_spark.logs import formats
from tmmsb_spark.logs.formats.common.base import Layout, Sniffed
from tmmsb_spark.logs.formats.common.column_names import MANY_RECIPIENTS, key_of
from tmmsb_spark.logs.records import DATE_ORDER, Seen


@dataclass
class FileGroup:
    layout: Layout
    files: list[Sniffed]
    seen: Seen
    table: DataFrame | None = None  # where Spark alone can open it


def grouped(files: Sequence[Sniffed]) -> Iterator[FileGroup]:
    """Files of one layout share what their heads showed, unless they differ on day and month."""
    by_layout = defaultdict(list)
    for file in files:
        by_layout[file.layout].append(file)
    for layout, alike in by_layout.items():
        seen = reduce(or_, {file.seen for file in alike})
        by_order = defaultdict(list)
        for file in alike:
            by_order[(file.seen if DATE_ORDER in seen else seen) & DATE_ORDER].append(file)
        for order, members in by_order.items():
            yield FileGroup(layout, members, seen & ~DATE_ORDER | order)


def joins_on_time(layout: Layout, seen: Seen) -> bool:
    """Whether a row holds one recipient, so that rows without an id join on sender and time."""
    if "count" in layout.slots:
        return False
    if layout.format != "table":
        return formats.named(layout.format).joins_on_time
    columns = [path for slot, path in layout.columns.items() if slot.startswith("to")]
    is_plural = MANY_RECIPIENTS.fullmatch(key_of(columns[0]))
    return len(columns) == 1 and not is_plural and Seen.LISTS not in seen
