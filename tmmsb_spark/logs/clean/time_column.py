"""Moved to ``cleaning``."""

from tmmsb_spark.logs.clean.cleaning import with_settled_timestamp

__all__ = ["with_settled_timestamp"]
