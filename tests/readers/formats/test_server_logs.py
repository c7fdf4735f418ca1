import json
import os
from datetime import date, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tmmsb_spark.readers.clean.filters import Filters
from tmmsb_spark.readers.detect.inventory import take_inventory
from tmmsb_spark.readers.files import sources
from tmmsb_spark.readers.formats import SERVERS, syslog
from tmmsb_spark.readers.formats.base import QueueEvent, Sniffed
from tmmsb_spark.readers.options import ReadOptions
from tmmsb_spark.readers.read.pipeline import read_on_driver


@settings(derandomize=True, deadline=None)
@given(
    st.datetimes(datetime(2023, 7, 1), datetime(2024, 6, 1)),
    st.booleans(),
    st.sampled_from(["postfix/smtp[1]", "postfix/amavisd/lmtp[22]", "postfix-out/local"]),
    st.from_regex(r"[0-9A-F]{6,12}|[0-9B-DF-Hb-df-h]{12,16}", fullmatch=True),
    st.from_regex(r'[a-z+=.]{1,8}@x\.org|"[a-z >,]{1,8}"@x\.org', fullmatch=True),
    st.sampled_from([None, "list@x.org"]),
    st.sampled_from(["{}", "message repeated 2 times: [ {}]"]),
    st.text("to=<b@y>, :", max_size=20),
)
def test_postfix_delivery_lines(moment, is_iso, tag, queue_id, address, original, wrap, reply):
    iso = moment.isoformat(timespec="seconds")
    stamp = f"{iso}+02:00" if is_iso else f"{moment:%b} {moment.day:2} {moment:%T}"
    text = f"{queue_id}: to=<{address}>, " + f"orig_to=<{original}>, " * bool(original)
    text += f"relay=x[1.2.3.4]:25, delay=1, dsn=2.0.0, status=sent ({reply} queued as AB12C)"
    line = f"{stamp} mx1 {tag}: {wrap.format(text)}\n"
    (record,) = syslog.rows(iter([(1, line)]), Sniffed(None, None, start=date(2023, 7, 1)), SERVERS)
    time = stamp if is_iso else iso
    event = QueueEvent("mx1", queue_id, to=address, original=original, handed_to="AB12C", delay="1")
    assert record.cells == [time, "0", *event]


@settings(derandomize=True, deadline=None)
@given(st.text(max_size=40), st.sampled_from(["", "Jan  1 00:00:00 h postfix/x[1]: ABC123: "]))
def test_postfix_accounts_for_any_line(text, start):
    line = f"{start}x{text}"
    (record,) = syslog.rows(iter([(1, line)]), Sniffed(None, None, start=date(2024, 1, 1)), SERVERS)
    assert record.status.startswith(("other_line", "bad_line"))


def test_rotated_files_get_their_order_and_years():
    changed = datetime(2025, 1, 20).timestamp()
    starts = {"mail.log": "--01-04T00:00:00", "mail.log.10": "--12-21T00:00:00"}
    starts["mail.log.9"] = starts["mail.log.10"]
    files = [
        Sniffed(sources.Source(n, n, n, 1, changed, None), None, first_time=time)
        for n, time in starts.items()
    ]
    syslog.put_in_order(files, None)
    found = {file.source.name: (file.rank, file.start.year) for file in files}
    assert found == {"mail.log.10": (0, 2024), "mail.log.9": (1, 2024), "mail.log": (2, 2025)}
    syslog.put_in_order(files, 2019)
    assert files[0].start == date(2020, 1, 4)


STAY = [
    "2F1A4: client=c",
    "2F1A4: message-id=<1@x>",
    "2F1A4: from=<a@x>, size=1, nrcpt=1",
    "2F1A4: to=<b@x>, relay=r, status=sent (ok)",
    "2F1A4: removed",
]
ISO, OLD = "2024-06-03T10:10:00+02:00", "Jun  3 08:10:00"
WRAPPERS = [
    f"{OLD} mx1 postfix/x[1] TEXT",
    f"{OLD} mx1 postfix/x: TEXT",
    f"{OLD} mx1 postfix/x TEXT",
    f"{OLD} postfix/x TEXT",
    f"{OLD} postfix postfix: TEXT",
    f"<22>{OLD} mail-server-01 mail.info postfix/x[1]: TEXT",
    f"mail_1     | {OLD} mx1 postfix/x[1]: TEXT",
    f"\x1b[36mmail-1  |\x1b[0m 2024-06-03T08:10:00.123456789Z {OLD} mx1 postfix/x[1]: TEXT",
    f"[pod/mail-0/postfix] {ISO} mx1 postfix/x[1]: TEXT",
    f"/var/log/mail.log.1:{OLD} mx1 postfix/x[1]: TEXT",
    f"old logs/mail.log:17:{ISO} mx1 postfix/x[1]: TEXT",
    "2024-06-03T10:10:00+0200 mx1 postfix/x[1]: TEXT",
    "Mon 2024-06-03 10:10:00 CEST mx1 postfix/x[1]: TEXT",
    "1717402200.000000 mx1 postfix/x[1]: TEXT",
    f"<22>1 {ISO} mx1 postfix/x - - - \ufeffTEXT",
    f'91 <22>1 {ISO} - postfix/x 1 ID7 [a k="\\] \\" x"][b@1 k="v"] TEXT',
    f"mail-1 | <22>1 {ISO} mx1 postfix/x 1 - - TEXT",
    json.dumps({"log": f"{OLD} mx1 postfix/x[1]: TEXT\n", "stream": "stdout"}),
    json.dumps(
        {
            "__REALTIME_TIMESTAMP": "1717402200000000",
            "SYSLOG_IDENTIFIER": "postfix/x",
            "MESSAGE": "TEXT",
        }
    ),
]


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("noise", [1, 20])
def test_a_wrapper_changes_nothing(write, preview, wrapper, noise):
    lines = ["-- Boot 7f --", *["Starting the services"] * noise]
    lines += [wrapper.replace("TEXT", text) for text in STAY]
    log = preview(write("log", "\n".join(lines)), year=2024)
    assert (log.timed, log.dropped) == ([("a@x>b@x", "2024-06-03 08:10:00")], {"other_line": noise})


def test_a_mail_line_in_an_unknown_wrapper_is_a_bad_line(write, preview):
    lines = [f"{OLD} mx1 postfix/x[1]: {text}" for text in STAY] + [f"?? postfix/x[1]: {STAY[3]}"]
    assert preview(write("log", "\n".join(lines))).dropped == {"bad_line": 1}


def test_grep_lists_the_newer_file_first(write, preview):
    lines = [f"mail.log:Jan  2 09:00:00 mx1 postfix/x[1]: {text}" for text in STAY[3:]]
    lines += [f"mail.log.1:Dec 20 09:00:00 mx1 postfix/x[1]: {text}" for text in STAY[:3]]
    log = preview(write("found", "\n".join(lines)), year=2023)
    assert log.timed == [("a@x>b@x", "2023-12-20 09:00:00")]


def test_late_attempts_and_a_late_filter_are_one_message(write, preview):
    days = {
        3: [*STAY[:3], "2F1A4: to=<b@x>, relay=none, status=deferred (down)"],
        7: [
            *(text.replace("2F1A4", "3B2C5") for text in STAY),
            "2F1A4: to=<b@x>, relay=127.0.0.1, status=sent (250 queued as 3B2C5)",
            STAY[4],
        ],
        14: STAY,
    }
    lines = [f"Jun {day:2} 08:10:00 mx1 postfix/x[1]: {text}" for day in days for text in days[day]]
    log = preview(write("log", "\n".join(lines)), year=2024)
    assert [time[:10] for _, time in log.timed] == ["2024-06-03", "2024-06-14"]


@pytest.mark.parametrize(
    "start",
    [
        "2024-06-03 08:10:00 1sE2kW-000A1b-1c",
        "2024-06-03 10:10:00.123 +0200 [77] 1sE2kW-00000000A1b-1c2D",
        "Jun  3 08:10:00 mx1 exim[7]: 2024-06-03 08:10:00 1sE2kW-000A1b-1c",
        "mainlog.1:2024-06-03 08:10:00 1sE2kW-000A1b-1c",
    ],
)
def test_exim(write, preview, start):
    texts = [
        '<= a@x H=(h) [192.0.2.1] S=1 T="\\" id=no for z@x => y@x" from <a@x> for team@x list@x',
        "=> b@x (sub@x) <team@x> R=r T=t",
        "=> fay (fay@x, sub@x) <team@x> R=r T=t",
        "=> b#x@autoreply.x <b@x> R=r T=t",
        "=> cho (cho@x) <cho@x> R=r T=t",
        "=> |/usr/bin/post dev z@x <list@x> R=r T=t",
        "=> :blackhole: <void@x> R=r",
        "** d@x: Unrouteable address",
        "== e@x F=<a@x> R=r defer (-1): for <z@x>",
        "Completed",
    ]
    log = preview(write("log", "".join(f"{start} {text}\n" for text in texts)), year=2024)
    assert log.timed == [("a@x>b@x,cho@x,d@x,e@x,fay@x,list@x,void@x", "2024-06-03 08:10:00")]


def test_exim_mail_that_is_refused_or_still_queued(write, preview):
    texts = [
        "1sE2kW-000A1b-1c H=h [192.0.2.1] F=<s@x> rejected after DATA: spam",
        "1sE2kW-000A1b-2c <= a@x P=esmtp S=1 id=1@x for b@x c@x",
    ]
    log = preview(write("log", "".join(f"2024-06-03 08:10:00 {text}\n" for text in texts)))
    assert (log.pairs, log.dropped) == (["a@x>b@x,c@x"], {"rejected": 1})


def test_sendmail_submissions_milters_and_programs(write, preview):
    texts = [
        "sendmail[1]: 453A001: from=ana, size=1, class=0, nrcpts=2, msgid=<1@x>, relay=ana@mx1",
        "sm-mta[2]: 453A002: from=<ana@x>, size=2, nrcpts=2, msgid=<1@x>, relay=localhost",
        "sendmail[1]: 453A001: to=ben,c@x, ctladdr=ana (1/1), mailer=relay, relay=[127.0.0.1] "
        "[127.0.0.1], stat=Sent (453A002 Message accepted for delivery)",
        'sm-mta[3]: 453A002: to=<ben@x>,"|/bin/a, b",<c@x> [more], ctladdr=<z@x> (1/1), stat=Sent',
        "sm-mta[4]: 453A003: from=<s@x>, size=2, nrcpts=1, msgid=<2@x>, relay=r",
        "sm-mta[4]: 453A003: Milter: data, reject=554 5.7.1 Spam",
        "sm-mta[4]: 453A003: to=<ben@x>, delay=00:00:01, pri=1, stat=Spam",
        "sm-mta[5]: 453A004: ruleset=check_rcpt, arg1=<no@x>, relay=r, reject=550 5.1.1 Unknown",
        "sm-mta[5]: 453A004: from=<d@x>, size=2, nrcpts=1, relay=r",
        "sm-mta[5]: 453A004: to=<ben@x>, delay=00:00:01, stat=Sent",
    ]
    log = preview(write("log", "".join(f"{OLD} mx1 {text}\n" for text in texts)))
    assert (log.pairs, log.dropped) == (["ana@x>ben@x,c@x", "d@x>ben@x"], {"rejected": 2})


@pytest.mark.parametrize("weeks", [53, 60])
@pytest.mark.parametrize("dating", ["changed", "copied", "year", "named"])
def test_a_year_of_weekly_files(write, read, tmp_path, weeks, dating):
    days = [datetime(2025, 3, 9, 8) - timedelta(weeks=age) for age in range(weeks)]
    for age, day in enumerate(days):
        name = "mail.log" + (
            f"-{day + timedelta(7):%Y%m%d}" if dating == "named" else f".{age}"
        ) * bool(age)
        lines = [
            f"{day:%b %d %T} mx postfix/x[1]: {text.replace('<1', f'<{age}')}" for text in STAY
        ]
        changed = {"changed": day + timedelta(6), "year": datetime(2031, 9, 1)}.get(dating, days[0])
        os.utime(write(name, "\n".join(lines)), (changed.timestamp(),) * 2)
    log = read(tmp_path, year=days[-1].year if dating == "year" else None)
    assert [time for _, time in log.timed] == sorted(map(str, days))


RETRIES = {
    "postfix": [
        "postfix/qmgr[1]: 2F1A4: from=<a@x>, size=1, nrcpt=1 (queue active)",
        "postfix/smtp[1]: 2F1A4: to=<b@x>, relay=r, delay=7200, delays=1/1, status=sent (ok)",
    ],
    "opensmtpd": [
        "smtpd[1]: 0123456789abcdef mta event=delivery evpid=fa58f9d48167a709 from=<a@x> to=<b@x> "
        "rcpt=<-> delay=1h59m60s result=Ok"
    ],
}


@pytest.mark.parametrize("server", RETRIES)
def test_a_retry_whose_arrival_was_rotated_away(write, read, server):
    path = write("log", "".join(f"2024-06-04T01:00:00Z mx {text}\n" for text in RETRIES[server]))
    assert read(path).timed == [("a@x>b@x", "2024-06-03 23:00:00")]
    found = take_inventory(None, [str(path)], ReadOptions())
    counters, _ = read_on_driver(found, Filters.of(ReadOptions()), retries=False)
    assert counters.by_reason == {"retry": 1}
