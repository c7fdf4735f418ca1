"""Microsoft Defender's EmailEvents table, exported or streamed: one row a recipient."""

from tmmsb_spark.logs.formats.common.base import TableFormat, Where
from tmmsb_spark.logs.formats.common.column_names import TIME

FORMAT = TableFormat(
    name="defender",
    flags=("defender",),
    marks=("recipientemailaddress", "senderfromaddress sendermailfromaddress"),
    columns={
        "id": "internetmessageid",
        "other_id": "networkmessageid",
        # A streamed record's own "time" is later than the message's.
        "time": f"timestamp timestamputc timegenerated timegeneratedutc {TIME}",
        "sender": "senderfromaddress",
        "other_sender": "sendermailfromaddress",
        "to": "recipientemailaddress",
    },
    utc_times="timestamp timegenerated",
    null_path=Where("other_sender", "^<>$"),
)
