"""Proofpoint on Demand's message log. The header gives the sender, the envelope the recipients."""

from tmmsb_spark.logs.formats.common.base import TableFormat, Take, Where
from tmmsb_spark.logs.formats.common.column_names import TIME

FORMAT = TableFormat(
    name="proofpoint",
    flags=("proofpoint",),
    marks=("rcpts", "guid filterdisposition msgheaderfrom"),
    columns={
        "id": "msgnormalizedheadermessageid msgheadermessageid",
        "other_id": "guid",
        "time": f"ts {TIME}",
        "sender": "msgheaderfrom msgnormalizedheaderfrom",
        "other_sender": "from",  # envelope.from
        "to": "rcpts",
        "action": "filterdisposition",
    },
    # Headers are arrays, and only the normalised id is without its angle brackets.
    derived={"id": Take("id", extract=r"^[\[< ]*+([^\]>;, ]++)")},
    drops=[("rejected", Where("action", "^reject"))],
    null_path=Where("other_sender", "^(<>)?$"),
)
