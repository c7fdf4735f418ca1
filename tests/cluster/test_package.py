import re
import shlex
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np

from tests.cluster.processes import ROOT


def test_the_zip_holds_the_whole_package_and_is_the_same_each_time(tmmsb, tmp_path):
    output = tmp_path / "tmmsb_spark.zip"
    assert tmmsb("package", "--output", output).code == 0
    first = output.read_bytes()
    assert "--overwrite" in tmmsb("package", "--output", output).err
    assert tmmsb("package", "--output", output, "--overwrite").code == 0
    assert output.read_bytes() == first
    files = [path for path in (ROOT / "tmmsb_spark").rglob("*.*") if path.suffix != ".pyc"]
    with zipfile.ZipFile(output) as archive:
        names = set(filter(re.compile("tmmsb_spark/(?!_libraries)").match, archive.namelist()))
    assert names - {"tmmsb_spark/ORIGIN"} == {path.relative_to(ROOT).as_posix() for path in files}


def test_the_zip_brings_the_libraries_that_a_cluster_lacks(tmmsb, tmp_path):
    tmmsb("package", "--output", tmp_path / "code.zip")
    (tmp_path / "site").mkdir()
    for entry in Path(np.__file__).parents[1].iterdir():
        if re.match("numpy|scipy|pandas|pyarrow|dateutil|six|pytz", entry.name):
            (tmp_path / "site" / entry.name).symlink_to(entry)
    script = """
import io
from tmmsb_spark.people.domains import organisation_of
from tmmsb_spark.readers.files import json_objects, streams
assert organisation_of("a.acme.ltd.uk") == "acme.ltd.uk"
assert streams.encoding_of("Иван Петров,Анна Смирнова".encode("cp1251")) == "cp1251"
assert list(json_objects.array_objects(io.StringIO('[{"to": "a"}]'), "")) == [(1, {"to": "a"})]
"""
    command = [sys.executable, "-S", "-W", "error::Warning:requests", "-c", script]
    subprocess.run(command, cwd=tmp_path, env={"PYTHONPATH": "code.zip:site"}, check=True)


def test_a_name_that_spark_would_ignore_is_refused(tmmsb, tmp_path):
    result = tmmsb("package", "--output", tmp_path / "code")
    assert result.code == 2 and ".zip" in result.err


def test_the_install_for_databricks_names_every_dependency_but_spark():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    page = (ROOT / "docs" / "cluster.md").read_text("utf-8")
    (named,) = re.findall(r'^%pip install (".*)$', page, re.MULTILINE)
    assert shlex.split(named) == [each for each in needed if not each.startswith("pyspark")]
