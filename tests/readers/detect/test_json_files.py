import json
import math

import pytest

from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.files import json_objects


@pytest.mark.parametrize("as_array", [False, True])
def test_json_objects_and_keys_that_come_late(write, parse, as_array):
    graph = {"emailAddress": {"name": "Reyes, Ana", "address": "a@x.org"}}
    records = [{"from": graph, "toRecipients": [{"email": "b@x.org"}, None]}] * 600
    records += [{"headers": {"From": 12345678901234567890, "To": "c", "CC": ["d", 7]}}]
    text = json.dumps(records, indent=1) if as_array else "\n".join(map(json.dumps, records))
    found = parse(write("log.json", text), "sender", "to", "to_cc")
    assert found == [("a@x.org", "b@x.org;", None)] * 600 + [("12345678901234567890", "c", "d;7;")]


ROWS = [{"id": i, "from": "a@x", "to": f"p{i}@x", "data": [{"k": "]}"}]} for i in range(900)]
ENVELOPES = {
    "pretty": json.dumps({"@odata.context": "x", "value": ROWS, "@odata.nextLink": "y"}, indent=2),
    "one line": json.dumps({"Schema": [{"Name": "from"}], "Results": ROWS}),
    "pages": "\n".join(json.dumps({"value": rows}) for rows in (ROWS[:5], [], ROWS[5:])),
    "array of pages": json.dumps([{"records": ROWS[:5]}, {"records": ROWS[5:]}], indent=1),
    "nested": json.dumps({"took": 12, "hits": {"hits": [{"_source": row} for row in ROWS]}}),
    "wrapped rows": "\n".join(json.dumps({"time": 1, "properties": row}) for row in ROWS),
    "both": "\n".join(map(json.dumps, [{"records": ROWS[:-1]}, ROWS[-1]])),
}


@pytest.mark.parametrize("kind", ENVELOPES)
def test_an_envelope_is_read_for_its_rows(write, parse, kind):
    assert parse(write("log.json", ENVELOPES[kind]), "to") == [(row["to"],) for row in ROWS]


def test_an_envelope_that_breaks_off_is_an_error(write, parse):
    with pytest.raises(InputError, match=r"log\.json, after object 89\d: this JSON is broken"):
        parse(write("log.json", ENVELOPES["pretty"][:-200]))


def test_half_a_letter_in_a_subject_stops_nothing(write, read):
    rows = [{"subject": text, "from": "😀", "to": "b"} for text in ("a\udce9", "\ud83d", "\\udc00")]
    assert read(write("log.json", json.dumps(rows))).pairs == ["😀>b"] * 3


@pytest.mark.parametrize("chunk", [1, 2, 3, 5, 1000])
def test_a_gap_that_python_wrote_as_nan_is_empty(write, parse, monkeypatch, chunk):
    monkeypatch.setattr(json_objects, "_CHUNK", chunk)
    rows = [{"from": "NaN", "cc": math.nan, "to": ["b", math.nan], "bcc": math.nan}] * 4
    found = parse(write("log.json", json.dumps(rows)), "sender", "to", "to_cc", "to_bcc")
    assert found == [("NaN", "b;", None, None)] * 4


def test_an_empty_last_page_is_no_error(write, preview):
    pages = [write("1.json", json.dumps({"value": ROWS[:1]})), write("2.json", '{"value": []}')]
    assert preview(pages).pairs == ["a@x>p0@x"]


@pytest.mark.parametrize("nameless", [{"address": None}, {"address": ""}, {}])
def test_a_name_is_a_person_only_where_nobody_has_an_address(write, preview, nameless):
    ben = {"name": "Ben", **nameless}
    row = {"from": {"name": "Ana", "address": "a@x"}, "to": [ben, {"name": "c@x", **nameless}]}
    log = preview(write("a.json", json.dumps(row)))
    assert (log.pairs, log.rewritten) == (["a@x>c@x"], {"name_only": 1})
    row = {"from": {"name": "Ana"}, "to": [ben]}
    assert preview(write("b.json", json.dumps(row))).pairs == ["ana>ben"]


def test_a_summary_beside_a_log_is_read_only_by_name(write, preview, tmp_path):
    summary = write("summary.json", json.dumps({"largest": ROWS[:1]}))
    assert preview(tmp_path).pairs == ["a@x>p0@x"]
    log = write("log.csv", "from,to\nb,c\n")
    with pytest.raises(InputError, match=r"summary\.json.*Name it"):
        preview(tmp_path)
    assert preview([summary, log]).pairs == ["a@x>p0@x", "b>c"]
