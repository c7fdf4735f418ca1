"""Mimecast's SIEM logs: receipt, process and delivery records."""

from tmmsb_spark.logs.formats.common.base import TableFormat, Where
from tmmsb_spark.logs.formats.common.column_names import RECIPIENT, TIME

FORMAT = TableFormat(
    name="mimecast",
    flags=("mimecast",),
    marks=("senderenvelope", "aggregateid processingid messageid"),
    columns={
        "id": "messageid",
        "other_id": "aggregateid",
        "time": TIME,
        "sender": "senderheader",
        "other_sender": "senderenvelope",
        "to": RECIPIENT,
        "action": "action subtype",
    },
    drops=[("rejected", Where("action", "^rej"))],
    null_path=Where("other_sender", "^<>$"),
)
