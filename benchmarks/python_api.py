"""A program on the Python API, in a session of its own: read a log, fit it, and save the model."""

import logging
import sys

from pyspark.sql import SparkSession

from tmmsb_spark import TMMSB, read_messages

if __name__ == "__main__":
    logging.getLogger("tmmsb_spark").addHandler(logging.StreamHandler())
    logging.getLogger("tmmsb_spark").setLevel(logging.INFO)
    settings = {
        "spark.driver.memory": "8g",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    spark = SparkSession.builder.config(map=settings).getOrCreate()
    TMMSB(k=20).fit(read_messages(spark, sys.argv[1])).save(sys.argv[2])
