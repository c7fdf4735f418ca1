"""A model's people as a table, its people and their mail as a graph, or the report's tables.

The XML is written a line at a time: a graph library would hold every edge as an XML tree, at some
hundred times the size of the counts.
"""

import csv
import io
import logging
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
from scipy import sparse

from tmmsb_spark.analysis.directory import Directory, DirectoryOptions, read_directory
from tmmsb_spark.analysis.names import GroupNames, name_groups, read_group_names
from tmmsb_spark.analysis.people import people_table
from tmmsb_spark.analysis.tables import Analysis, analysis_with
from tmmsb_spark.errors import InputError, check_choice
from tmmsb_spark.inference.pairs import masked
from tmmsb_spark.readers.files.archives import as_cell
from tmmsb_spark.report.style import group_colour
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.model_folder import StoredModel
from tmmsb_spark.storage.output import Output, OutputKind

logger = logging.getLogger(__name__)

_XML_MARKER = "<!-- Exported by tmmsb-spark -->"
_XML_START = f'<?xml version="1.0" encoding="UTF-8"?>\n{_XML_MARKER}\n'
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]")
_ENTITIES = {'"': "&quot;", "\n": "&#10;", "\t": "&#9;"}
_CSV_MARKER = "person,name,department,in_directory,group,group_name,sent,received,popularity"
# By NumPy's kind of a column, in the words that GraphML and GEXF share.
_XML_TYPES = {"O": "string", "b": "boolean", "i": "long", "u": "long", "f": "double"}
_TABLES = OutputKind("an export of tables", "findings.csv")


class Exported(NamedTuple):
    what: str
    directory: Directory | None
    analysis: Analysis | None = None


def export(
    model: StoredModel,
    output: str,
    to: str,
    min_messages: int,
    overwrite: bool,
    anonymous: bool,
    options: DirectoryOptions,
    group_names: GroupNames | None,
) -> Exported:
    check_choice("--to", to, FORMATS)
    if min_messages < 1 or (to not in _GRAPHS and min_messages > 1):
        raise InputError("--min-messages is for a graph's edges, and is 1 or more. Leave it out.")
    if to == "tables":
        place = Output(output, _TABLES, overwrite, [model.folder.uri])
        analysis = analysis_with(model, options, anonymous, group_names)
        with place.staged() as folder:
            for name, table in analysis.tables.items():
                _write_csv(folder / f"{name}.csv", table)
        return Exported(f"{len(analysis.tables)} tables", analysis.directory, analysis)
    if anonymous:
        raise InputError(f"an export to {to} names everyone. Use --to tables with --anonymous.")
    marker = _CSV_MARKER if to == "csv" else _XML_MARKER
    place = Output(output, OutputKind(f"an export to {to}", marker, is_file=True), overwrite)
    directory, what = read_directory(model, options), f"{len(model.people):,} people"
    people = _people(model, directory, read_group_names(group_names, model.parameters.k))
    with place.staged() as file:
        if to == "csv":
            _write_csv(file, people)
            return Exported(what, directory)
        edges = model.pair_matrix()
        edges = masked(edges, edges.data >= min_messages)
        logger.info(f"Writing {what} and {edges.nnz:,} edges")
        with io.TextIOWrapper(file.create(), "utf-8", newline="") as text:
            text.writelines(_GRAPHS[to](people, edges))
    return Exported(f"{what} and {edges.nnz:,} edges", directory)


def _people(
    model: StoredModel, directory: Directory | None, given_names: dict[int, str] | None
) -> pd.DataFrame:
    parameters, people = model.parameters, people_table(model, directory)
    names = np.array(name_groups(model, directory, given=given_names), object)
    flags = {name: people.pop(name) for name in ("internal", "active", "automated")}
    columns = dict(people) | {
        "group_name": names[parameters.groups],
        "sent": model.sent,
        "received": model.received,
        "popularity": parameters.popularity.round(6),
    }
    for kind, table in (
        ("membership", parameters.membership),
        ("membership_sd", model.membership_sd),
    ):
        columns |= {f"{kind}_{group}": shares.round(6) for group, shares in enumerate(table.T)}
    return pd.DataFrame(columns | flags, copy=False)


def _write_csv(file: Location, table: pd.DataFrame) -> None:
    logger.info(f"Writing {len(table):,} rows")
    texts = {name: list(map(as_cell, cells)) for name, cells in table.select_dtypes(object).items()}
    is_ascii = all("".join(cells).isascii() for cells in texts.values())
    # Without a byte-order mark, Excel takes UTF-8 for a code page.
    with io.TextIOWrapper(file.create(), "utf-8", newline="") as text:
        text.write("\ufeff" * (not is_ascii) + ",".join(table.columns) + "\r\n")
        table.assign(**texts).to_csv(
            text, header=False, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n"
        )


def _graphml(people: pd.DataFrame, edges: sparse.csr_array) -> Iterator[str]:
    yield f'{_XML_START}<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n'
    for name, kind in ({"label": "string"} | _types(people)).items():
        yield f'<key id="{name}" for="node" attr.name="{name}" attr.type="{kind}"/>\n'
    yield '<key id="weight" for="edge" attr.name="weight" attr.type="long"/>\n'
    yield '<graph edgedefault="directed">\n'
    for person, label, values in _nodes(people):
        values = {"label": label} | values
        data = "".join([f'<data key="{name}">{value}</data>' for name, value in values.items()])
        yield f'<node id="{person}">{data}</node>\n'
    for ends, messages in _edges(people, edges):
        yield f'<edge {ends}><data key="weight">{messages}</data></edge>\n'
    yield "</graph>\n</graphml>\n"


def _gexf(people: pd.DataFrame, edges: sparse.csr_array) -> Iterator[str]:
    schema = "http://www.gexf.net/1.2draft"
    yield f'{_XML_START}<gexf xmlns="{schema}" xmlns:viz="{schema}/viz" version="1.2">\n'
    yield '<graph defaultedgetype="directed" mode="static">\n<attributes class="node">\n'
    for name, kind in _types(people).items():
        yield f'<attribute id="{name}" title="{name}" type="{kind}"/>\n'
    yield "</attributes>\n<nodes>\n"
    for person, label, values in _nodes(people):
        data = "".join([f'<attvalue for="{name}" value="{v}"/>' for name, v in values.items()])
        red, green, blue = bytes.fromhex(group_colour(values["group"])[1:])
        yield f'<node id="{person}" label="{label}"><attvalues>{data}</attvalues>'
        yield f'<viz:color r="{red}" g="{green}" b="{blue}"/></node>\n'
    yield "</nodes>\n<edges>\n"
    for number, (ends, messages) in enumerate(_edges(people, edges)):
        yield f'<edge id="{number}" {ends} weight="{messages}"/>\n'
    yield "</edges>\n</graph>\n</gexf>\n"


_GRAPHS = {"graphml": _graphml, "gexf": _gexf}
FORMATS = [*_GRAPHS, "csv", "tables"]


def _types(people: pd.DataFrame) -> dict[str, str]:
    return {name: _XML_TYPES[people[name].dtype.kind] for name in people.columns}


def _nodes(people: pd.DataFrame) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each person, their label, and their values that are not empty, all fit for XML."""
    texts = {name: cells.map(_as_xml) for name, cells in people.select_dtypes(object).items()}
    flags = {name: np.where(c, "true", "false") for name, c in people.select_dtypes(bool).items()}
    columns = list(people.columns)
    for row in people.assign(**texts, **flags).itertuples(index=False, name=None):
        values = {name: value for name, value in zip(columns, row, strict=True) if value != ""}
        yield values["person"], values.get("name", values["person"]), values


def _edges(people: pd.DataFrame, edges: sparse.csr_array) -> Iterator[tuple[str, int]]:
    """The XML attributes that name each edge's ends, and its messages."""
    ids = list(map(_as_xml, people["person"]))
    for sender, ends in zip(ids, pairwise(edges.indptr), strict=True):
        recipients, counts = edges.indices[slice(*ends)], edges.data[slice(*ends)]
        for recipient, messages in zip(recipients.tolist(), counts.tolist(), strict=True):
            yield f'source="{sender}" target="{ids[recipient]}"', messages


def _as_xml(text: str) -> str:
    """For an attribute or an element. Characters that XML cannot hold are spelt out."""
    return escape(_NOT_XML.sub(lambda found: ascii(found[0])[1:-1], text), _ENTITIES)
