import base64
import gzip
import quopri

import pytest

from tmmsb_spark.readers.files import sources, streams
from tmmsb_spark.readers.formats import mailboxes


def test_mbox_gives_each_message_once_wherever_it_is_cut(write, parse):
    separators = [
        "From - Tue Oct 01 08:00:00 2024",
        "From 18@xxx Tue Oct 01 08:00:00 +0000 2024",
        "From ana at x.org  Tue Oct  1 08:00:00 2024",
        "From ",
    ]
    body = "From noon on\nTo: nobody@x.org\n\nFrom a@x.org Tue Oct  1 08:00:00 2024\nhe said\n\n"
    path = write(
        "box",
        "".join(f"{s}\nFrom: p{i} at x.org\nTo: b\n\n{body}" for i, s in enumerate(separators)),
    )
    source, expected = (
        sources.list_sources(str(path))[0],
        [(f"p{i} at x.org", "b") for i in range(4)],
    )
    for offset in range(0, source.size, 7):
        cut = streams.align(source, offset, mailboxes.BOUNDARY)
        assert (
            parse(path, "sender", "to", end=cut) + parse(path, "sender", "to", start=cut)
            == expected
        )


def test_mboxes_that_were_joined_with_their_byte_order_marks(write, parse):
    path = write("box", "\ufeffFrom - \nFrom: a\nTo: b\n\n\ufeffFrom - \nFrom: c\nTo: d\n")
    assert parse(path, "to") == [("b",), ("d",)]


def test_mbox_message_with_neither_body_nor_blank_line(write, parse):
    path = write("drafts/box", "From - \nFrom: a\nTo: b\nFrom - \nFrom: c\nTo: d\n")
    assert parse(path, "to") == [("b",), ("d",)]


@pytest.mark.parametrize(
    ("name", "header", "is_draft"),
    [
        (".Drafts/cur/1", "", True),
        ("cur/1!2,DS", "", True),
        ("a.eml", "X-Gmail-Labels: Opened,Drafts\n", True),
        ("a.eml", "X-Unsent: 1\n", True),
        (".INBOX.&BCcENQRABD0EPgQyBDgEOgQ4-/new/1", "", True),
        ("Entwu\u0308rfe/a.eml", "", True),
        ("a.eml", "X-Gmail-Labels: =?UTF-8?Q?Ge=C3=B6ffnet,Entw=C3=BCrfe?=\n", True),
        (".Drafting/cur/1", "", False),
        ("drafts/2024/a.eml", "", False),
        ("cur/1!2,S", "Subject: draft\n", False),
    ],
)
def test_drafts(write, parse, name, header, is_draft):
    found = parse(write(name, f"From: a\nTo: b\n{header}\ntext"), "to")
    assert found == ["draft" if is_draft else ("b",)]


def box(*messages):
    return "".join(f"From - Mon Jun  3 08:10:00 2024\n{message}\n\n" for message in messages)


@pytest.mark.parametrize("name", ["Borradores", "Entwürfe.mbox", "Bozze.mbox/mbox"])
def test_an_mbox_of_drafts(write, preview, name):
    assert preview(write(name, box("From: a@x\nTo: b@x"))).dropped == {"draft": 1}


@pytest.mark.parametrize(
    ("headers", "reason"),
    [
        ("From: Mail Delivery <MAILER-DAEMON>\nAuto-Submitted: auto-replied", "bounce"),
        ('From: a@x\nContent-Type: Multipart/Report;\n report-type="Delivery-Status"', "bounce"),
        ("From: a@x\nAuto-Submitted: auto-replied (vacation)\nReturn-Path: <>", "auto_reply"),
        ("From: a@x\nX-Autoreply: yes", "auto_reply"),
        (
            "From: a@x\nContent-Type: multipart/report; report-type=disposition-notification",
            "auto_reply",
        ),
        ("From: a@x\nAuto-Submitted: no", None),
        ("From: a@x\nAuto-Submitted: auto-generated", None),
        ("From: postmaster@x", None),
    ],
)
def test_bounces_and_automatic_replies(write, preview, headers, reason):
    log = preview(write("box", box(f"{headers}\nTo: b@x")))
    assert log.dropped == ({reason: 1} if reason else {})


@pytest.mark.parametrize(
    ("headers", "sender"),
    [
        ('From: "Ana via Dev" <dev@l.org>\nReply-To: dev@l.org, Ana <ana@x>', "ana@x"),
        ("From: dev@l.org\nX-Original-Sender: ana@x\nReply-To: ben@x", "ana@x"),
        ("From: Dev <dev@l.org>\nList-Id: Dev <dev.l.org>\nReply-To: ana@x", "ana@x"),
        ('From: "Ben via phone" <ben@x>\nList-Id: <dev.l.org>\nX-Original-From: ana@x', "ben@x"),
        ("From: dev@l.org\nReply-To: ana@x", "dev@l.org"),  # a note to oneself
        ("From: ana@x\nReturn-Path: <dev-bounces+cho=x.org@l.org>", "ana@x"),
        ("Return-Path: <dev-bounces+cho=x.org@l.org>", "dev-bounces@l.org"),
    ],
)
def test_the_author_behind_a_list(write, preview, headers, sender):
    (pair,) = preview(write("box", box(f"{headers}\nTo: dev@l.org, cho@x"))).pairs
    assert pair == f"{sender}>cho@x" + ",dev@l.org" * (sender != "dev@l.org")


def report(text, encoding="7bit"):
    encode = {"7bit": bytes, "base64": base64.encodebytes, "quoted-printable": quopri.encodestring}
    return (
        "From: exchange@x\nTo: journal@x\nX-MS-Journal-Report:\n"
        "Content-Type: multipart/mixed; boundary=b\n\n"
        f"--b\nContent-Type: text/plain\nContent-Transfer-Encoding: {encoding}\n\n"
        f"{encode[encoding](text.encode()).decode()}\n--b\nContent-Type: message/rfc822\n\n"
        "From: boss@x\nTo: team@x\nDate: Mon, 3 Jun 2024 07:00:00 +0000\n\nTo: body@x\n--b--"
    )


@pytest.mark.parametrize("encoding", ["7bit", "base64", "quoted-printable"])
def test_journal_reports_of_one_message_are_united(write, preview, encoding):
    start = f"Sender: aide@x\r\nOn-Behalf-Of: boss@x\r\nSubject: {'é' * 50}\r\nMessage-Id: <1>\r\n"
    lists = ["To: a@x, Expanded: team@x\r\n", "Bcc: b@x, Forwarded: old@x\r\nRecipient: a@x\r\n"]
    reports = [report(start + listed, encoding) for listed in lists]
    log = preview(write("box", box(*reports, report(start), "From: c@x\nTo: d@x")))
    assert log.timed == [
        ("boss@x>a@x,b@x", "2024-06-03 07:00:00"),
        ("c@x>d@x", "2024-06-03 08:10:00"),
    ]
    assert log.dropped == {"bad_line": 1}


def test_a_list_archive_over_several_months(write, preview, tmp_path):
    def post(name, number, parent=""):
        return (
            f"From {name} at x.org  Mon Jun  3 08:10:00 2024\nFrom: {name} at x.org (A, B)\n"
            f"In-Reply-To: {parent}\nMessage-ID: <{number}>\n\nFrom here on\nTo: z@x.org\n\n"
        )

    write("2024-May.txt.gz", gzip.compress(post("ana", 1).encode()))
    write("2024-June.txt", post("ben", 2, "<1> (Ana's message <9>)") + post("cho", 3, "<lost>"))
    assert preview(tmp_path).timed == [("ana@x.org>ben@x.org", "2024-06-03 08:10:00")]


def test_a_reply_without_to_adds_nobody_in_an_ordinary_mailbox(write, preview):
    reply = "From: c@x\nMessage-ID: <3>\nIn-Reply-To: <1>"
    mail = ["From: a@x\nTo: b@x\nMessage-ID: <1>", "From: b@x\nTo: a@x\nMessage-ID: <2>", reply]
    assert preview(write("box", box(*mail))).pairs == ["a@x>b@x", "b@x>a@x"]


@pytest.mark.parametrize(("days", "count"), [((3, 3), 1), ((3, 4), 1), ((3, 5), 2), ((3, 4, 5), 3)])
def test_an_id_that_is_used_again(write, preview, days, count):
    mail = [f"From: a@x\nTo: b@x\nMessage-ID: <1>\nDate: {day} Jun 2024 08:00" for day in days]
    assert preview(write("box", box(*mail))).pairs == ["a@x>b@x"] * count


def test_a_placeholder_address_makes_no_bounce(write, read):
    names = "=?utf-8?B?" + base64.b64encode("Brandt, Zoë; Park, Cho".encode()).decode() + "?="
    mail = [
        f"From: Ismail <MAILER-DAEMON>\nTo: {names}",
        'From: "Lopez, Ana" <MAILER-DAEMON>\nTo: Park, Cho',
    ]
    assert read(write("box", box(*mail))).pairs == [
        "ismail>brandt, zoë,park, cho",
        "lopez, ana>park, cho",
    ]


def test_one_copy_without_a_return_path_makes_no_bounce(write, read):
    copies = [
        f"Return-Path: {path}\nFrom: a@x\nTo: b@x\nMessage-ID: <1>" for path in ("<>", "<a@x>")
    ]
    assert read(write("box", box(*copies))).pairs == ["a@x>b@x"]


def test_only_a_maildirs_tmp_is_skipped_and_it_is_counted(write, read, tmp_path):
    names = "box/cur/1", "box/new/2", "box/tmp/3.eml", "cur/4.eml", "tmp/5.eml", "subscriptions/6"
    for name in names:
        write(name, f"From: a@x\nTo: {name.rpartition('/')[2][0]}@x\n\n")
    log = read(tmp_path)
    assert log.pairs == [f"a@x>{number}@x" for number in "12456"]
    assert log.skipped == [str(tmp_path / "box/tmp/3.eml")]
