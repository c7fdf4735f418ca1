import random
import re
import string
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.clean.addresses import (
    _USUAL_ENTRIES,
    PLAIN,
    by_the_rules,
    clean_address,
    split_addresses,
)
from tmmsb_spark.readers.clean.dataframes import Cleaning, people_columns
from tmmsb_spark.readers.records import WORDS_FOR_NOTHING

LISTS = {
    '"Okafor, Ben" <Ben@x.org>, cho@x.org,': ["ben@x.org", "cho@x.org"],
    "=?utf-8?Q?M=C3=BCller,_Dev?= <dev@x.org>": ["dev@x.org"],
    'Team: a@x.org, "B" <b@x.org>;, c@x.org': ["a@x.org", "b@x.org", "c@x.org"],
    "Reyes, Ana <a@x.org>; Park, Cho <c@x.org>": ["a@x.org", "c@x.org"],
    '"a@x.org" <b@x.org>': ["b@x.org"],
    "a@x.org (Ana, (not b@x.org))": ["a@x.org"],
    "a@x.org b@x.org|c@x.org\nd@x.org": ["a@x.org", "b@x.org", "c@x.org", "d@x.org"],
    "['a@x.org', \"o'neil@x.org\"]": ["a@x.org", "o'neil@x.org"],
    "SMTP:a@x.org; Ben [mailto:b@x.org]": ["a@x.org", "b@x.org"],
    '"j d"@x.org, j..d@x.org, root': ['"j d"@x.org', "j..d@x.org", "root"],
    "007, 7,007": ["007", "7"],
    "Reyes, Ana (HR); Park, Cho": ["reyes, ana (hr)", "park, cho"],
    "Reyes, Ana (HR); g@x.org;Park, Cho": ["reyes, ana (hr)", "g@x.org", "park, cho"],
    "Reyes, Ana (HR) (a@x.org), Ben (b@x.org) (away)": ["a@x.org", "b@x.org"],
    "Reyes, Ana [mailto:a@x.org]; [SMTP:b@x.org]": ["a@x.org", "b@x.org"],
    "\"Ana (a@x.org)\"; 'Ben (b@x.org)'": ["a@x.org", "b@x.org"],
    '"Reyes, Ana (old@x.org)" <a@x.org>, b@x.org (c@x.org)': ["a@x.org", "b@x.org"],
    "a at x.org (Ana), Ben <b at x.org>, c@x.org": ["a@x.org", "b@x.org", "c@x.org"],
    "Ana at x.org <a@x.org>; Ben at home": ["a@x.org", "ben at home"],
    "/O=A (B)/CN=C, g@x.org, Dev </O=A (B)/CN=D>": ["/o=a (b)/cn=c", "g@x.org", "/o=a (b)/cn=d"],
    "/o=A/cn=Reyes, Ana;g@x.org": ["/o=a/cn=reyes, ana", "g@x.org"],
    "EX:/o=A/cn=C": ["/o=a/cn=c"],
    "Gus <SRS0=h=t=x.org=g@f.net>, g@x.org": ["g@x.org"],
    "undisclosed-recipients:;": [],
    "<>": [],
    " ": [],
}
words = st.text("abcXYZ019", min_size=1, max_size=5)
addresses = st.builds(
    "{}{}{}@{}.org".format, words, st.sampled_from(["", ".", "+", "'"]), words, words
)
names = st.text("abZé ,;:@<>()", max_size=10)
entries = st.builds(
    lambda address, name, word, form: (address, form.format(a=address, n=name, w=word)),
    addresses,
    names,
    words,
    st.sampled_from(
        [
            "{a}",
            "<{a}>",
            '"{n}" <{a}>',
            "{w} {w} <{a}>",
            "{a} ({w}, {w})",
            "'{a}'",
            "{w} ({w}) ({a})",
            "{w} [mailto:{a}]",
        ]
    ),
)


@pytest.mark.parametrize("text", LISTS)
def test_written_lists(text):
    assert split_addresses(text) == LISTS[text]


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(entries, max_size=5), st.sampled_from([",", ", ", "; ", ",\r\n\t"]))
def test_any_dress_and_separator_gives_the_addresses_back(listed, separator):
    found = split_addresses(separator.join(written for _, written in listed))
    assert found == list(dict.fromkeys(address.lower() for address, _ in listed))


@settings(derandomize=True, deadline=None)
@given(st.text(re.findall(f"[{PLAIN}]", string.printable), min_size=1))
def test_the_grammar_leaves_alone_what_the_fast_path_skips(text):
    assert clean_address(text) == text


@pytest.mark.slow
@pytest.mark.parametrize(
    "unit",
    [
        '"\\',
        "(",
        "<",
        "a,",
        "a ",
        "=?",
        "'",
        "[",
        "a@[",
        "a:",
        " ;",
        "(,)",
        "a at b.c ",
        "a+=",
        "return-",
        "&amp;",
        "['a',",
        '">',
    ],
)
def test_long_hostile_text_ends(unit):
    for start in ("", "z@x.org;"):
        assert split_addresses(start + unit * 100_000 + ";z@x.org" * bool(start))[:1] != [""]


def test_the_job_options_import_no_spark():
    code = "import sys, tmmsb_spark.cli.inputs; sys.exit('pyspark' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def random_texts(count):
    draw = random.Random(0)
    pieces = [
        *"ab@,;<>\"'()[]:\\| \n.É",
        "a@x.org",
        ", ",
        *["=?u?q?a?=", "(b@x)", " at x.org", "/o=a (b)", "prvs=1="],
        *["n <b@x>", '"n, m" <c@x>', ";"] * 4,
    ]
    return [*LISTS, *("".join(draw.choices(pieces, k=draw.randrange(9))) for _ in range(count))]


def test_the_usual_entries_are_read_as_the_rules_would():
    for text in random_texts(5000):
        if all(usual := _USUAL_ENTRIES(text.lower())):
            assert usual == by_the_rules(text.lower(), commas_part_ids=True), text


def cleaned_people(table, sender, recipients):
    """As batches, which must be what the column gives."""
    people = people_columns(table, sender, recipients)
    rows = Cleaning().batches(table.select(*people)).rows().collect()
    assert rows == [row[0] for row in table.select(Cleaning().column(*people)).collect()]
    return rows


def test_a_callers_columns_are_cleaned_by_the_same_rules(spark):
    texts = random_texts(1000)
    rows = [(i, texts[i - 1], text, [text, None, "Z"]) for i, text in enumerate(texts)]
    table = spark.createDataFrame(
        rows, "row int, sender string, `to.text` string, many array<string>"
    )
    cleaned = cleaned_people(table, "sender", "to.text")
    for (_, sender, text, _), row in zip(rows, cleaned, strict=True):
        assert row.sender == clean_address(sender), sender
        if "," in (row.sender or "") and "@" not in row.sender:  # surname first
            text += ";"
        nobody = [row.sender, *WORDS_FOR_NOTHING * ("@" in (row.sender or ""))]
        assert row.recipients == [p for p in split_addresses(text) if p not in nobody], text
    arrays = cleaned_people(table, "row", "many")[:2]
    assert [row.recipients for row in arrays] == [
        ["ben@x.org", "cho@x.org", "z"],
        ["dev@x.org", "z"],
    ]


def test_rows_that_skip_the_rules_need_none_of_them(spark):
    lists = [["b@x", "7"], ["b@x", "b@x"], ["a@x"], ["b@x;c@x"], ["b@x", ""], ["b@x", None], []]
    lists += [["prvs=1=b@x"], ["B@x"], None]
    table = spark.createDataFrame([("a@x", to) for to in lists], "s string, r array<string>")
    found = [",".join(row.recipients) for row in cleaned_people(table, "s", "r")]
    assert found == ["b@x,7", "b@x", "", "b@x,c@x", "b@x", "b@x", "", "b@x", "b@x", ""]


def test_numbers_objects_and_nulls(spark):
    rows = [(1.0, [1, 2, None, 2], [("Ana", "A@x.org"), ("Ben", None)]), (float("nan"), None, None)]
    schema = "Sender double, ids array<int>, objects array<struct<name: string, email: string>>"
    table = spark.createDataFrame(rows, schema)
    assert cleaned_people(table, "sender", "ids") == [("1", ["2"]), (None, [])]
    assert cleaned_people(table, "sender", "objects") == [("1", ["a@x.org"]), (None, [])]
    with pytest.raises(InputError, match="no column 'to'; the columns are Sender, ids, objects"):
        people_columns(table, "sender", "to")
    with pytest.raises(InputError, match="'flag' holds boolean"):
        people_columns(table.selectExpr("*", "true flag"), "flag", "ids")
