"""Gmail's logs as BigQuery exports them: one record a delivery stage or user action."""

from tmmsb_spark.logs.formats.common.base import TableFormat, Take, Where

FORMAT = TableFormat(
    name="google-bigquery",
    flags=("google",),
    marks=("rfc2822messageid",),
    columns={
        "id": "rfc2822messageid",
        "time": "timestampusec",
        "sender": "sourcefromheaderaddress fromheaderaddress",
        "other_sender": "sourceaddress",
        "to": "destination destinationaddress",
        "to_flattened": "flatteneddestinations",  # service:selector:address, joined by commas
        "event": "maileventtype",
        "success": "success",
    },
    derived={
        "to_flattened": Take("to_flattened", extract="(?<![^,])(?:[^,:]*+:[^,:]*+:)?+([^,]++)"),
        "lists": Take("to_flattened", extract="mailing-list-server:[^:,]*+:([^,]*+)"),
    },
    drops=[
        ("rejected", Where("success", "^false$")),
        ("draft", Where("event", "^29$")),
        # All but a delivery stage, sent, received, quarantined, released and forwarded.
        ("later_action", Where("event", r"^(?!(0|1|2|5|6|11)$)\d")),
    ],
    null_path=Where("other_sender", "^<>$"),
    follows=Where("event", "^(?![12]$)"),  # all but "sent" and "received"
)
