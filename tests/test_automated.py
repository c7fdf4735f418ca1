"""Automated addresses through the jobs and the Python API. The rule's own tests need no Spark."""

import json
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from benchmarks.automated import even_firm, planted
from tests.samples import address
from tmmsb_spark import TMMSB, InputError, read_messages, select_k
from tmmsb_spark.storage.model_folder import read_model
from tmmsb_spark.workflows.staff import Overrides

PEOPLE, TICKETS, JOURNAL = 60, address(60), "journal@archive.net"
FIRM = even_firm(PEOPLE, 3, 1200, seed=0)
QUICK = "--k", 3, "--restarts", 1, "--groups-only"


def write_log(path, mail, copy_to=()):
    """Over 100 days. Each message of the firm is answered within the hour."""
    lines = ["timestamp,sender,recipients,is_reply"]
    for i, (sender, (first, *rest)) in enumerate(mail):
        time = datetime(2024, 1, 1) + timedelta(hours=2 * (i % len(FIRM)))
        turns = [(sender, [first, *rest]), (first, [sender, *rest])][: 1 + (i < len(FIRM))]
        for turn, (one, others) in enumerate(turns):
            to = ";".join([*map(address, others), *copy_to])
            lines.append(f"{time + timedelta(minutes=turn)},{address(one)},{to},{bool(turn)}")
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    mail = planted("tickets", FIRM, PEOPLE, PEOPLE, 0)
    return write_log(tmp_path_factory.mktemp("automated") / "mail.csv", mail, [JOURNAL])


def automated(model):
    return model.people.filter(model.automated).to_pylist()


def shares(model, table):
    names = model.people.to_numpy(zero_copy_only=False)
    senders, recipients, threads = map(np.hstack, zip(*model.pair_counts(table), strict=True))
    return pd.Series(threads).groupby([names[senders], names[recipients]]).sum()


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--partitions", 3)])
def test_a_journal_and_a_ticket_system_change_nothing(spark, tmmsb, log, tmp_path, flags):
    clean = write_log(tmp_path / "clean.csv", FIRM)
    assert "Automated" not in tmmsb("fit", clean, *QUICK, "--output", tmp_path / "a").out
    result = tmmsb("fit", log, *QUICK, *flags, "--output", tmp_path / "b")
    assert f"groups: {JOURNAL}, {TICKETS}. --not-automated" in result.out
    expected, found = read_model(str(tmp_path / "a")), read_model(str(tmp_path / "b"))
    assert automated(found) == [JOURNAL, TICKETS] and found.home == ("example.com",)
    assert (found.active == ~found.automated).all()
    membership = found.parameters.membership[found.active]
    np.testing.assert_allclose(membership, expected.parameters.membership, atol=1e-6)
    pd.testing.assert_series_equal(*(shares(m, "conversations") for m in (found, expected)))
    opened = shares(found, "openings").drop(TICKETS, level=1).drop(TICKETS, level=0)
    pd.testing.assert_series_equal(opened, shares(expected, "openings"))


@pytest.mark.slow
def test_overrides_work_under_pseudonyms_and_are_not_stored(spark, log, tmp_path):
    key = tmp_path / "key"
    key.write_text("0123456789abcdef" * 2)
    messages = read_messages(spark, [str(log)], pseudonym_key=key)
    estimator = TMMSB(k=3, restarts=1, automated=[address(5)], notAutomated=TICKETS)
    with pytest.raises(InputError, match="needs their key"):
        estimator.fit(messages)
    estimator.setParams(pseudonymKey=key, groupsOnly=True).fit(messages).save(tmp_path / "model")
    params = {"automated": [address(5)], "pseudonymKey": key, "groupsOnly": True, "restarts": 1}
    select_k(messages, [3], **params).save(tmp_path / "chosen")
    expected = Overrides.of([JOURNAL, address(5)], None, key).automated
    assert automated(read_model(str(tmp_path / "model"))) == list(expected)
    files = [path for path in tmp_path.glob("*/**/*") if path.is_file()]
    assert not any(b"@example" in path.read_bytes() for path in files)
    with pytest.raises(InputError, match="cannot be tried on pseudonyms"):
        Overrides.of(["noreply@*"], None, key)


@pytest.mark.slow
def test_an_anonymous_report_names_none_and_the_papers_variant_detects_none(
    spark, tmmsb, log, tmp_path
):
    result = tmmsb("report", log, *QUICK, "--anonymous", "--output", tmp_path / "report.html")
    assert result.code == 0 and JOURNAL not in result.out + result.err
    flags = "--variant", "paper", "--automated", "journal@*", "--output", tmp_path / "model"
    assert tmmsb("fit", log, *QUICK, *flags).code == 0
    assert automated(read_model(str(tmp_path / "model"))) == [JOURNAL]


@pytest.mark.slow
def test_track_and_nightly_mark_them_too(spark, tmmsb, log, tmp_path):
    flags = "--k", 3, "--restarts", 1, "--automated", address(5)
    expected = [JOURNAL, address(5), TICKETS]
    result = tmmsb("track", log, *flags, "--window", "quarter", "--output", tmp_path / "track")
    assert JOURNAL in result.out
    assert automated(read_model(str(tmp_path / "track/models/2024-Q1"))) == expected
    store = tmp_path / "store"
    for day in "2024-04-08", "2024-04-09":
        assert tmmsb("nightly", log, *flags, "--store", store, "--day", day).code == 0
        model = read_model(str(store / "models" / day))
        assert automated(model) == expected
        assert JOURNAL not in shares(model, "conversations").index.levels[1]
    assert json.loads((store / f"runs/{day}.json").read_text())["fit"]["folded_in"]


@pytest.mark.slow
def test_a_fit_warns_of_a_wrong_column(spark, tmmsb, log, tmp_path):
    flags = "--sender-col", "timestamp", "--max-iter", 1, "--output", tmp_path / "model"
    assert "most senders look like times" in tmmsb("fit", log, *QUICK, *flags).err
