import os
import pickle

import pytest

from tests.storage.mounts import mount
from tests.storage.test_atomic import (
    KIND,
    MINE,
    contents,
    files_of,
    neighbours,
    save_mine,
    version_of,
    write,
)
from tmmsb_spark.errors import InputError, StorageError
from tmmsb_spark.storage import cluster
from tmmsb_spark.storage.cluster import java_errors
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.output import Output


@pytest.fixture
def address(spark, tmp_path):
    (tmp_path / "mounted").mkdir()
    return mount(spark, tmp_path / "mounted")


@pytest.mark.parametrize("size", [0, 5, (1 << 20) + 1])
def test_bytes_come_back_as_they_were_written(address, tmp_path, size):
    file, content = Location.of(f"{address}/a b/50%#1.gz"), os.urandom(size)
    file.write_bytes(content)
    assert (tmp_path / "mounted/a b/50%#1.gz").read_bytes() == file.read_bytes() == content
    with file.open() as opened:
        opened.seek(size // 2)
        assert opened.read(3) == content[size // 2 :][:3]
    assert (file.size(), list(file.parent.parent.listing())) == (size, ["a b/50%#1.gz"])


@pytest.mark.parametrize(("scheme", "renames"), [("viewfs", True), ("bucket", False)])
def test_output_is_replaced_and_leaves_nothing_behind(spark, tmp_path, scheme, renames):
    target = Location.of(f"{mount(spark, tmp_path, scheme)}/deep/out")
    for version in "old", "new":
        write(target, version)
    assert (version_of(target), neighbours(target)) == ("new", ["out"])
    assert target.renames_folders == renames
    save_mine(target)
    write(target, "next")
    assert contents(target) == files_of("next") | MINE


def test_an_input_inside_the_output_is_found_in_any_spelling(address):
    with pytest.raises(InputError, match="would replace the input"):
        Output(f"{address}/out", KIND, True, [f"{address}//other/../out/*.csv"])


def test_java_exceptions_are_sorted_by_type(spark, address):
    with pytest.raises(FileNotFoundError):
        Location.of(f"{address}/missing").read_bytes()
    with pytest.raises(StorageError, match="Stream closed"), java_errors("a name"):
        reader = spark._jvm.java.io.StringReader("text")
        reader.close()
        reader.read()


def test_an_executor_is_told_that_it_cannot_open_a_location(address):
    with pytest.raises(RuntimeError, match="only on Spark's driver"):
        pickle.loads(pickle.dumps(Location.of(address))).exists()


@pytest.mark.parametrize("name", ["dbfs:/x", "unknown://host/x", "hdfs:x", "table:out"])
def test_no_address_becomes_a_local_folder(spark, name):
    with pytest.raises(InputError, match=name):
        Output(name, KIND)


@pytest.mark.parametrize("name", ["hdfs:/models", "hdfs:///models"])
def test_a_missing_host_is_an_error_in_the_options(spark, tmmsb, name):
    result = tmmsb("package", "--output", f"{name}/code.zip")
    assert result.code == 2 and "hdfs://HOST/PATH" in result.err and "file:///" in result.err


@pytest.fixture
def pretend(spark, address, monkeypatch, tmp_path):
    """Treat the session as a cluster with this default file system and deploy mode."""
    monkeypatch.chdir(tmp_path)

    def configure(default, mode):
        monkeypatch.setattr(cluster, "deploy_mode", lambda: mode)
        spark.conf.set("fs.defaultFS", default)

    yield configure
    spark.conf.unset("fs.defaultFS")


def test_a_plain_path_is_read_where_it_exists(pretend, address, tmp_path):
    (tmp_path / "mounted/model").mkdir()
    pretend(address.removesuffix("/data"), "local")
    assert Location.of("/data/model").is_local
    pretend(address.removesuffix("/data"), "client")
    assert Location.of("/data/model").uri == f"{address}/model"
    assert Location.of("mounted").is_local


def test_a_plain_path_is_never_written_to_a_disk_that_vanishes(pretend, address, caplog):
    default = address.removesuffix("/data")
    pretend(default, "local")
    assert Location.to_write("/data/out").is_local and not caplog.text
    pretend(default, "client")
    assert Location.to_write("/data/out").is_local and f"Write {address}/out" in caplog.text
    pretend(default, "cluster")
    assert Location.to_write("/data/out").uri == f"{address}/out"
    assert Location.to_write("out").uri.startswith(f"{default}/user/")
    pretend("file:///", "cluster")
    with pytest.raises(InputError, match="gone when the job ends"):
        Location.to_write("out")


def test_a_script_on_glue_writes_as_in_cluster_mode(spark, address, monkeypatch):
    monkeypatch.setattr("sys.argv", ["script.py", "--JOB_RUN_ID=jr_1"])
    with pytest.raises(InputError, match="gone when the job ends"):
        Location.to_write("/data/out")
    spark.conf.set("fs.defaultFS", address.removesuffix("/data"))
    try:
        assert Location.to_write("/data/out").uri == f"{address}/out"
    finally:
        spark.conf.unset("fs.defaultFS")


def test_a_nodes_own_mount_is_not_taken_to_last(pretend, address, monkeypatch, tmp_path):
    monkeypatch.setattr(os.path, "ismount", lambda _: True)
    default = address.removesuffix("/data")
    pretend(default, "cluster")
    assert Location.to_write("/data/out").uri == f"{address}/out"
    with pytest.raises(InputError, match=f"or file://{tmp_path} for a mount"):
        Location.to_write(tmp_path)
    assert Location.to_write(f"file://{tmp_path}").is_local
    pretend("file:///", "cluster")
    with pytest.raises(InputError, match="gone when the job ends"):
        Location.to_write("/data/out")


def test_a_temporary_driver_reads_a_plain_path_where_it_writes_it(pretend, address, monkeypatch):
    Location.of(f"{address}/model").make_folder()
    monkeypatch.setattr(os.path, "lexists", lambda _: True)
    pretend(address.removesuffix("/data"), "cluster")
    assert Location.of("/data/model").uri == f"{address}/model"


def test_a_move_replaces_a_file_but_never_for_nothing(address):
    old, new = Location.of(f"{address}/old"), Location.of(f"{address}/new")
    old.write_bytes(b"old")
    with pytest.raises(FileNotFoundError):
        new.move_to(old)
    assert old.read_bytes() == b"old"
    new.write_bytes(b"new")
    new.move_to(old)
    assert old.read_bytes() == b"new" and not new.exists()
