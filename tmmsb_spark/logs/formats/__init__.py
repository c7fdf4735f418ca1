"""The log formats, one file each. No Spark.

A new format is a file with a ``TableFormat``, a ``MailServer`` or a ``FileFormat`` (see
``common/base.py``), and its line in ``_MODULES``.
"""

from importlib import import_module
from itertools import chain

from tmmsb_spark.logs.formats.common.base import FileFormat, Format, MailServer, TableFormat
from tmmsb_spark.logs.formats.common.syslog import SERVER_LOG

# Where two could claim a file, the earlier one has it.
_MODULES = (
    "exchange",
    "google_log_search",
    "m365_trace",
    "gmail_bigquery",
    "m365_summary",
    "defender",
    "graph_messages",
    "mimecast",
    "proofpoint",
    "reddit",
    "table",
    "postfix",
    "sendmail",
    "opensmtpd",
    "exim",
    "mbox",
    "eml",
    "edges",
    "enron",
)
_ALL = [import_module(f"{__name__}.{module}").FORMAT for module in _MODULES]
_BY_NAME = {known.name: known for known in [*_ALL, SERVER_LOG] if isinstance(known, Format)}

TABLES = [known for known in _ALL if isinstance(known, TableFormat)]
SERVERS = [known for known in _ALL if isinstance(known, MailServer)]
FILES = [known for known in _ALL if isinstance(known, FileFormat)]

# The values of --format. The first ones name only how a table is stored.
_CONTAINERS = "auto", "csv", "tsv", "jsonl", "parquet"
_FLAGS = ([known.name] if known in SERVERS else known.flags for known in _ALL)
FLAGS = tuple(dict.fromkeys(chain(_CONTAINERS, *_FLAGS)))


def named(name: str) -> Format:
    return _BY_NAME[name]
