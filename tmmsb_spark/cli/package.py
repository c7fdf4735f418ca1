"""The ``package`` job."""

import argparse
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from importlib import metadata, resources
from importlib.resources.abc import Traversable
from itertools import chain
from pathlib import Path

from tmmsb_spark.cli.options import add_output_arguments
from tmmsb_spark.errors import InputError
from tmmsb_spark.storage.output import Output, OutputKind
from tmmsb_spark.version import __version__

_PACKAGE = "tmmsb_spark"
_ZIP = OutputKind("a zip that this job wrote", "Written by 'tmmsb package'", is_file=True)
_ENDINGS = (".py", ".typed", ".html", ".css", ".js")
# Libraries in pure Python that a cluster may lack. These two go at the top of the zip, so that
# they win over an older version, which would not do.
_LIBRARIES = "chardet", "tldextract"
# These give way to the cluster's own: its ijson is compiled, and other programs share the rest.
# The package's __init__.py puts their folder last on the path.
_SPARE_LIBRARIES = (
    *("ijson", "networkx", "threadpoolctl"),
    *("filelock", "idna", "requests", "requests-file", "urllib3", "certifi"),  # for tldextract
)
_NOT_SHIPPED = re.compile(
    r"^\.\.|/tests/|\.(pyc|pyd|dll|dylib|so[.\d]*)$|\.dist-info/(?!METADATA|licenses/|LICEN)"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_arguments(parser, "the zip to write, such as tmmsb_spark.zip", metavar="FILE.zip")


def run(args: argparse.Namespace) -> str:
    if not args.output.endswith(".zip"):
        raise InputError(f"{args.output}: Spark knows a zip by its name. End --output with .zip.")
    with Output(args.output, _ZIP, args.overwrite).staged() as file:
        file.write_bytes(package_zip())
    return f"Wrote {args.output}. Pass it to spark-submit with --py-files."


def package_zip() -> bytes:
    """The same code gives the same bytes: the entries are in order and have no times."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(_entry(f"{_PACKAGE}/ORIGIN"), f"{_ZIP.marker}, version {__version__}\n")
        own = _files(resources.files(_PACKAGE), _PACKAGE)
        libraries = _libraries(_LIBRARIES, "")
        spares = _libraries(_SPARE_LIBRARIES, f"{_PACKAGE}/_libraries/")
        for name, file in chain(own, libraries, spares):
            archive.writestr(_entry(name), file.read_bytes(), zipfile.ZIP_DEFLATED)
    return content.getvalue()


def _files(folder: Traversable, name: str) -> Iterator[tuple[str, Traversable]]:
    for child in sorted(folder.iterdir(), key=lambda child: child.name):
        if child.is_dir():
            yield from _files(child, f"{name}/{child.name}")
        elif child.name.endswith(_ENDINGS):
            yield f"{name}/{child.name}", child


def _libraries(names: Iterable[str], folder: str) -> Iterator[tuple[str, Traversable]]:
    """With their data and licences, and without what was compiled for this machine."""
    for name in names:
        for file in sorted(metadata.files(name) or ()):
            if not _NOT_SHIPPED.search(file.as_posix()):
                yield folder + file.as_posix(), Path(file.locate())


def _entry(name: str) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)
    entry.external_attr = 0o644 << 16
    return entry
