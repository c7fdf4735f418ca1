"""Roles and log-likelihoods for the rows of a DataFrame."""

from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql.functions import pandas_udf

from tmmsb_spark.engine.encoding import gathered
from tmmsb_spark.engine.shipping import Shipped
from tmmsb_spark.inference.parameters import Predictor
from tmmsb_spark.recipients.mail import Mail

PREDICTION = "role array<double>, log_likelihood double, unknown_people int"
_BATCH_ROWS = 10_000


def predict(
    model: Shipped[tuple[pa.Array, Predictor]], sender: Column, recipients: Column
) -> Column:
    """A struct of ``PREDICTION``, from cleaned columns. A row that is no message has no role."""

    def run(batches: Iterator[tuple[pd.Series, pd.Series]]) -> Iterator[pd.DataFrame]:
        people, predictor = model.value
        schema = pa.schema({"sender": pa.string(), "recipients": pa.list_(pa.string())})
        for table in gathered(pa.record_batch(list(pair), schema=schema) for pair in batches):
            mail = Mail.of(table.append_column("time", pa.nulls(len(table))), people)
            is_message, unknown = mail.is_message, mail.unknown_people
            for rows, chunk in mail.block.chunks(_BATCH_ROWS):
                roles, log_likelihood = predictor.predict(chunk.clipped(len(people)))
                yield pd.DataFrame(
                    {
                        "role": pd.Series(list(roles)).where(is_message[rows], None),
                        "log_likelihood": pd.Series(log_likelihood).where(is_message[rows]),
                        "unknown_people": unknown[rows],
                    }
                )

    return pandas_udf(run, PREDICTION)(sender, recipients)  # type: ignore[call-overload]
