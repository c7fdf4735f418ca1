"""Options that change between nights take effect on the stored mail, or are refused."""

from datetime import date

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.nightly.days import Site, daily_lines, day_numbered
from tests.samples import address
from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.clean.filters import Filters
from tmmsb_spark.readers.detect.inventory import take_inventory
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.read.pipeline import read_on_driver
from tmmsb_spark.readers.reading import Preview
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.key_file import read_key
from tmmsb_spark.workflows.nightly.request import ReadingRecord
from tmmsb_spark.workflows.nightly.store import Store

DAY = date(2024, 12, 2)
ANA, BEN, CHO = "ana@x.org", "ben@hq.x.org", "cho@y.org"
MAIL = [(ANA, [BEN, CHO]), (CHO, [ANA]), (BEN, [ANA])]


@pytest.fixture
def key_file(tmp_path):
    (tmp_path / "key").write_text("0123456789abcdef" * 2)
    return tmp_path / "key"


@pytest.fixture
def store(tmp_path):
    store = Store(Location.of(tmp_path / "store"))
    with store.locked():
        store.begin(DAY, "UTC", None)
        yield store


@pytest.fixture
def night(store, tmp_path):
    def night(aliases=None, **options):
        if aliases:
            (tmp_path / "aliases.csv").write_text(aliases)
            options["aliases"] = tmp_path / "aliases.csv"
        record = ReadingRecord(store, ReadOptions(**options))
        record.check()
        return record

    return night


def filtered(record, name, file):
    """As stored mail is read, but without Spark."""
    rows = [
        {"message_id": f"m{i}", "sender": name(who), "recipients": list(map(name, whom))}
        for i, (who, whom) in enumerate(MAIL)
    ]
    pq.write_table(pa.Table.from_pylist(rows), file)
    options, aliases = record.filters()
    found = take_inventory(None, [str(file)], options)
    kept = Preview.of(*read_on_driver(found, Filters.of(options, remembered=aliases)))
    return [(row["sender"], row["recipients"]) for row in kept.messages]


@pytest.mark.parametrize("has_key", [False, True])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"exclude": CHO}, [(ANA, [BEN]), (BEN, [ANA])]),
        ({"exclude": "cho@*"}, [(ANA, [BEN]), (BEN, [ANA])]),
        ({"domain": "x.org"}, [(ANA, [BEN]), (BEN, [ANA])]),
        ({"max_recipients": 1}, [(CHO, [ANA]), (BEN, [ANA])]),
        ({"aliases": f"{CHO},{BEN}"}, [(ANA, [BEN]), (BEN, [ANA]), (BEN, [ANA])]),
        ({"aliases": f"{CHO},{BEN}", "exclude": "ben@*"}, []),
    ],
)
def test_a_new_filter_applies_to_stored_mail(night, key_file, tmp_path, has_key, options, expected):
    given = {"pseudonym_key": key_file} if has_key else {}
    name = read_key(key_file).person if has_key else str
    night(**given).save_filters()
    record = night(**given, **options)
    if record.needs_addresses:
        record.hide({name(person): DAY for person in (ANA, BEN, CHO)}, [ANA, BEN, CHO])
    record.save_filters()

    later = night(**given, **options)
    assert not later.needs_addresses and later.digest == record.digest is not None
    found = filtered(later, name, tmp_path / "mail.parquet")
    assert found == [(name(a), list(map(name, b))) for a, b in expected]
    assert ".org" not in (tmp_path / "store/_reading.json").read_text()


@pytest.mark.parametrize(
    ("before", "after", "flag"),
    [
        ({"exclude": [ANA, BEN]}, {"exclude": [ANA, CHO]}, "--exclude"),
        ({"domain": "x.org"}, {}, "--domain"),
        ({"domain": "hq.x.org"}, {"domain": "x.org"}, "--domain"),
        ({"max_recipients": 5}, {"max_recipients": 6}, "--max-recipients"),
        ({"max_recipients": 5}, {}, "--max-recipients"),
        ({"aliases": f"{ANA},{BEN}"}, {}, "--aliases"),
        ({"aliases": f"{ANA},{BEN}"}, {"aliases": f"{ANA},{CHO}"}, "--aliases"),
        ({}, {"join_plus_tags": True}, "--join-plus-tags"),
        ({"domain": "x.org,y.org"}, {"domain": "hq.x.org"}, None),
        ({"max_recipients": 5}, {"max_recipients": 4}, None),
        ({"aliases": f"{ANA},{BEN}"}, {"aliases": f"{ANA},{BEN}\n{BEN},{CHO}"}, None),
    ],
)
def test_a_filter_may_only_be_tightened(night, before, after, flag):
    earlier = night(**before)
    earlier.save_filters()
    if flag is None:
        assert night(**after).digest != earlier.digest
    else:
        with pytest.raises(InputError, match=f"another {flag},"):
            night(**after)


def test_a_change_in_how_logs_are_read_is_noticed(night):
    night().save_filters()
    night().save_parsing()
    assert night().changed_parsing == []
    assert night(date_order="day-first").changed_parsing == ["--date-order"]


def test_a_pattern_needs_the_address_behind_every_pseudonym(night, store, key_file):
    stored = {read_key(key_file).person(person): DAY for person in (ANA, CHO)}
    of_an_earlier_release = night(pseudonym_key=key_file, exclude="cho@*")
    of_an_earlier_release.hide(stored, [CHO])
    of_an_earlier_release.save_filters()
    with pytest.raises(InputError, match="each whole address"):
        night(pseudonym_key=key_file, exclude="cho@*,ana@*").hide(stored, [])

    store.note_removal(DAY, store.removed)
    store.forget_removed_people()
    assert list(store.reading()["hidden"]) == [read_key(key_file).person(CHO)]
    store.note_removal(date(2024, 12, 3), store.removed)
    store.forget_removed_people()
    assert store.reading()["hidden"] == {}


def test_retention_takes_file_names_out_of_the_records_of_earlier_releases(store):
    named = {
        "examples": {"bounce": [{"file": "ana.eml"}]},
        "skipped": ["ana.pst"],
        "notes": ["ana"],
    }
    store.write(store.runs[DAY], {"messages": 3, "input": {"rows_read": 4, **named}})
    store.note_removal(DAY, store.removed)
    store.forget_removed_people()
    assert store.record(DAY) == {"messages": 3, "input": {"rows_read": 4}}


@pytest.mark.parametrize("has_key", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_two_nights_forget_an_excluded_person_and_never_hold_a_file_name(
    spark, tmp_path, key_file, capsys, has_key
):
    site, leaver = Site(tmp_path), address(1)
    flags = ["--k", 2, "--max-iter", 3, *["--pseudonym-key", key_file] * has_key]
    name = read_key(key_file).person if has_key else str
    site.log([*daily_lines(0, 0, 24), f"x,{day_numbered(0)}T01:00:00Z,{leaver},{leaver}\n"])
    (site.logs / "mail.csv").rename(site.logs / "secret plans.csv")
    assert site.night(day_numbered(0), *flags) == 0
    assert name(leaver) in site.model().people.to_pylist()

    site.log(daily_lines(1, 1, 24))
    capsys.readouterr()
    assert site.night(day_numbered(1), *flags, "--exclude", leaver.split("@")[0] + "@*") == 0
    new = len(site.rows("mail", day_numbered(1)))
    assert f"Stored {new} new messages" in capsys.readouterr().out
    assert name(leaver) not in site.model().people.to_pylist()
    scores = site.rows("scores", day_numbered(1))
    assert len(scores) == new and name(leaver) not in {*scores.sender, *scores.recipients.explode()}
    assert len(site.rows("mail", day_numbered(0))) == 24
    assert not [path for path, content in site.files().items() if b"secret" in content]
    assert site.night(day_numbered(2), *flags) == 2 and "--exclude" in capsys.readouterr().err


def test_mail_without_times_stops_the_night(spark, tmp_path, capsys):
    site = Site(tmp_path)
    site.log([*daily_lines(0, 0), *(f"u{i},,{ANA},{BEN}\n" for i in range(5))])
    assert site.night(day_numbered(0)) == 2
    assert "5 messages have no readable time" in capsys.readouterr().err
