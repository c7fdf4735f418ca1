"""The names that columns go by, compared without case, spaces or punctuation."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache

from tmmsb_spark.logs.files.json_objects import Path
from tmmsb_spark.logs.options import ReadOptions

# Export-Csv writes this in place of a list.
LOST_LIST = r"^(?:System\.(?:\w+\[\]|Collections\.)|Microsoft\.Exchange\.Data\.)"
LOST_LIST_ADVICE = (
    "the export holds a type name such as System.String[] in place of the recipients. Join the "
    "list before Export-Csv: Select-Object ...,@{n='Recipients';e={$_.Recipients -join ';'}}"
)

_WRAPPERS = {
    *("header", "headers", "commonheaders", "envelope", "message", "mail", "email", "data"),
    *("payload", "gmail", "messageinfo", "eventinfo", "properties", "result"),
}


def _spellings(*stems: str) -> str:
    endings = ("address", "addresses", "emailaddress", "email", "emails", "addr", "", "list", "id")
    return " ".join(stem + ending for ending in (*endings, "ids", "name") for stem in stems)


TIME = (
    "timestamp datetime sentdatetime sentat senttime sentdate senton datesent datetimesent "
    "timesent sendtime timestamputc datetimeutc dateutc timeutc origintimestamputc "
    "origintimestamp date time sent receiveddatetime receivedat receivedtime receiveddate "
    "datereceived received createdat createdutc created eventtime unixtime unixts epoch ts"
)
ID = "rfc822messageid messageid internetmessageid msgid mailid emailid mid transactionid id"
SENDER = _spellings("sender") + " mailfrom"
RECIPIENT = _spellings("recipient", "recipients", "receiver", "receivers") + " rcptto rcpt"
MANY_RECIPIENTS = re.compile(r".*(recipients|receivers|addresses|emails|ids|list)")

FROM, TO = _spellings("from"), _spellings("to") + " torecipients"
COPIES = {
    "to_cc": _spellings("cc") + " ccrecipients",
    "to_bcc": _spellings("bcc") + " bccrecipients",
}
ADDRESSED = {"time": TIME, "sender": SENDER, "to": RECIPIENT} | COPIES
_SOME_TIME = re.compile(r"(date|time|received)utc.*|.+(timestamp|datetime|date)(utc)?")


@lru_cache(maxsize=4096)
def key_of(path: Path) -> str:
    dotted = ".".join(path).lower().removeprefix("_source.")  # Elasticsearch's wrapper
    parts = [re.sub(r"[\W_]+", "", part) for part in dotted.split(".")]
    while len(parts) > 1 and parts[0] in _WRAPPERS:
        del parts[0]
    return "".join(parts)


class ColumnNames(dict[str, Path]):
    """A table's columns by their keys. Of two with one key, the less nested wins."""

    def __init__(self, paths: Iterable[Path]) -> None:
        for path in sorted(paths, key=len):
            self.setdefault(key_of(path), path)

    def first(self, choices: str) -> Path | None:
        return next((self[key] for key in choices.split() if key in self), None)

    def some_time(self) -> Path | None:
        return self.first(" ".join(filter(_SOME_TIME.fullmatch, self)))

    def with_chosen(
        self, guessed: Mapping[str, Path | None], options: ReadOptions
    ) -> dict[str, Path]:
        """A column that the options name also displaces the guesses that would add to it."""
        named = {slot: self.first(key_of((name,))) for slot, name in chosen(options).items()}
        displaces = {"sender": "other_sender", "id": "other_id", "time": "clock", "to": "to"}
        displaced = tuple(displaces[slot] for slot in named if slot in displaces)
        slots = {
            slot: path
            for slot, path in guessed.items()
            if not slot.startswith(displaced) and (slot in named or path not in named.values())
        }
        return {slot: path for slot, path in (slots | named).items() if path}

    def missing(self, options: ReadOptions) -> list[str]:
        """The columns that the options name and the table lacks."""
        return [name for name in chosen(options).values() if key_of((name,)) not in self]


def chooses_by_number(options: ReadOptions) -> bool:
    """Whether the options describe a table without a header."""
    names = chosen(options)
    are_numbers = all(re.fullmatch(r"[1-9]\d{0,3}", name) for name in names.values())
    return are_numbers and {"sender", "to"} <= set(names)


def chosen(options: ReadOptions) -> dict[str, str]:
    given = {"sender": options.sender_col, "time": options.timestamp_col, "id": options.id_col}
    given |= {f"to_{i}" if i else "to": name for i, name in enumerate(options.recipients_col)}
    return {slot: name for slot, name in given.items() if name}
