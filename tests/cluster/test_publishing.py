import pytest

from tmmsb_spark.engine import publishing, tables
from tmmsb_spark.engine.publishing import check_rows, rows_output
from tmmsb_spark.errors import InputError, StorageError
from tmmsb_spark.storage import cluster
from tmmsb_spark.storage.output import OutputKind

KIND = OutputKind("scores", "_score.json")


@pytest.fixture
def metastore(monkeypatch):
    """The tests' session lists its tables in memory. Let it pass for one with Hive."""
    setting, hive = publishing.setting, {"spark.sql.catalogImplementation": "hive"}
    monkeypatch.setattr(
        publishing, "setting", lambda spark, name: hive.get(name) or setting(spark, name)
    )


@pytest.fixture
def database(spark, tmp_path, metastore):
    spark.sql(f"CREATE DATABASE published LOCATION '{tmp_path}/warehouse'")
    yield "published"
    spark.sql("DROP DATABASE published CASCADE")


def publish(spark, name, rows, counted=None, overwrite=True):
    with rows_output(name, KIND, overwrite).staged() as folder:
        tables.write_table(spark.range(rows, numPartitions=1), folder)
        check_rows(folder, counted or rows)
        (folder / KIND.marker).write_json({"messages": rows})


@pytest.mark.slow
def test_a_table_is_replaced_only_when_asked_and_only_by_a_whole_one(spark, database):
    name = f"table:{database}.numbers"
    publish(spark, name, 3, overwrite=False)
    with pytest.raises(InputError, match="Pass --overwrite"):
        publish(spark, name, 4, overwrite=False)
    with pytest.raises(StorageError, match="5 rows were counted but 4 were written"):
        publish(spark, name, 4, counted=5)
    assert spark.table(f"{database}.numbers").count() == 3
    publish(spark, name, 6)
    assert spark.table(f"{database}.numbers").count() == 6
    assert spark.sql(f"SHOW TABLES IN {database}").where("NOT isTemporary").count() == 1


@pytest.mark.slow
def test_a_catalog_that_cannot_rename_gets_its_table_too(spark, database, monkeypatch):
    def refuse(*_):
        raise RuntimeError("java.lang.UnsupportedOperationException: Table rename is not supported")

    monkeypatch.setattr(publishing, "_rename", refuse)
    for rows in 3, 4:
        publish(spark, f"table:{database}.numbers", rows)
        assert spark.table(f"{database}.numbers").count() == rows
    assert spark.sql(f"SHOW TABLES IN {database}").where("NOT isTemporary").count() == 1


@pytest.mark.parametrize("name", ["table:mail", "table:spark_catalog.default.mail"])
def test_a_table_that_would_be_forgotten_is_refused_at_once(spark, name):
    with pytest.raises(InputError, match="no lasting metastore"):
        rows_output(name, KIND)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("hive.metastore.uris", "thrift://127.0.0.1:9083"),
        ("javax.jdo.option.ConnectionURL", "jdbc:postgresql://127.0.0.1/hive"),
    ],
)
def test_a_temporary_driver_needs_a_metastore_elsewhere(spark, metastore, monkeypatch, name, value):
    rows_output("table:mail", KIND)
    monkeypatch.setattr(cluster, "deploy_mode", lambda: "cluster")
    with pytest.raises(InputError, match="no lasting metastore"):
        rows_output("table:mail", KIND)
    spark.conf.set(name, value)
    try:
        rows_output("table:mail", KIND)
    finally:
        spark.conf.unset(name)


def test_rows_that_others_added_to_a_table_are_not_replaced(spark, database):
    publish(spark, f"table:{database}.numbers", 3)
    spark.sql(f"INSERT INTO {database}.numbers VALUES (7), (8)")
    with pytest.raises(InputError, match="gained 2 rows"):
        rows_output(f"table:{database}.numbers", KIND, overwrite=True)


def test_tables_that_are_not_ours_to_write(spark, database):
    spark.sql(f"CREATE TABLE {database}.theirs (id INT) USING parquet")
    for name, inputs, cause in [
        (f"table:{database}.theirs", [], "even --overwrite"),
        (f"table:{database}.mail", [f"table:`{database}`.MAIL"], "replace the input"),
        ("table:nowhere.mail", [], "no database"),
        ("table:a; DROP TABLE b", [], "not a table's name"),
    ]:
        with pytest.raises(InputError, match=cause):
            rows_output(name, KIND, True, inputs)
