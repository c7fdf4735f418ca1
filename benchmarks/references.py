"""The Spark programs that our times are divided by."""

import sys

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from tmmsb_spark.engine.session import start_spark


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
    """Sized for the machine as our jobs are, but with all that speeds up work inside Java."""
    for_java = {
        "spark.driver.extraJavaOptions": "-XX:+UseParallelGC",
        "spark.sql.adaptive.enabled": "true",
        "spark.sql.codegen.wholeStage": "true",
        "spark.buffer.size": "65536",
    }
    return start_spark(None, for_java, verbose=False)


if __name__ == "__main__":
    spark = session()
    {"als": als}[sys.argv[1]](spark, *sys.argv[2:])
    spark.stop()
