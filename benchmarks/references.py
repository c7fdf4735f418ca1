"""The Spark programs that our times are divided by."""

import sys

import psutil
from pyspark.sql import SparkSession
from pyspark.sql import functions as F


def als(spark: SparkSession, path: str) -> None:
    """Index the people, count the pairs, and fit implicit ALS of rank 20 in 10 iterations."""
    from pyspark.ml.feature import StringIndexer
    from pyspark.ml.recommendation import ALS

    pairs = spark.read.parquet(path).select("sender", F.explode("recipients").alias("recipient"))
    indexer = StringIndexer(inputCols=["sender", "recipient"], outputCols=["user", "item"])
    indexed = indexer.fit(pairs).transform(pairs)
    counts = indexed.groupBy(F.col("user").cast("int"), F.col("item").cast("int")).count()
    fitted = ALS(
        rank=20,
        maxIter=10,
        implicitPrefs=True,
        ratingCol="rating",
        seed=0,
    ).fit(counts.toDF("user", "item", "rating"))
    fitted.userFactors.count()


def session() -> SparkSession:
    """Sized for the machine, and without our jobs' settings, which would slow work inside Java."""
    settings = {
        "spark.driver.memory": f"{psutil.virtual_memory().total // 3 >> 20}m",
        "spark.driver.extraJavaOptions": "-XX:+UseParallelGC",
        "spark.sql.shuffle.partitions": str(4 * psutil.cpu_count()),
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
    }
    return SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()


if __name__ == "__main__":
    spark = session()
    als(spark, *sys.argv[1:])
    spark.stop()
