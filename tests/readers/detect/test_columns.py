"""Columns are found by headings and values together, or the file is refused."""

import json

import pandas as pd
import pytest

from tmmsb_spark.errors import InputError
from tmmsb_spark.readers.read.cells import MOST_COUNTED

ROWS = [
    ("2024-06-13 08:10:00", "a@x.org", "b@x.org;c@x.org", "d@x.org"),
    ("2024-06-14 09:00:00", "b@x.org", "a@x.org", ""),
]
PAIRS = ["a@x.org>b@x.org,c@x.org,d@x.org", "b@x.org>a@x.org"]


def table(header, rows=ROWS):
    return "".join(",".join(row) + "\n" for row in [header.split(","), *rows])


@pytest.mark.parametrize(
    "header",
    [
        "Email_date_sent,Email_sender,Email_to,Email_cc",
        "msg.when,msg.fromAddr,msg.toAddrs,msg.ccAddrs",
        "EMAILDATE,EMAILFROM,EMAILTO,EMAILCC",
        "Gesendet,Von,An,Kopie",
        "Envoyé le,De: (adresse),À: (adresse),Cc: (adresse)",
        "Date,Adresse de l'expéditeur,Adresse du destinataire,Copie",
        "Fecha,De,Para,CCO",
        "Дата,От,Кому,Копия",
        "日付,差出人,宛先,CC",
        "x,Acme From Party,Acme To Parties,Acme Cc Parties",
        "amser,anfonwr,derbynwyr,cc",
    ],
)
def test_prefixed_translated_and_unknown_headings(write, read, header):
    log = read(write("log.csv", table(header)))
    assert log.timed == list(zip(PAIRS, [row[0] for row in ROWS], strict=True))
    assert ("By the values alone" in log.notes) == header.startswith("amser")


def test_a_list_shows_which_unknown_column_receives(write, read):
    rows = [(to, time, sender) for time, sender, to, _ in ROWS]
    for text in table("kepada,tarikh,daripada", rows), table("", rows).lstrip():
        assert read(write("log.csv", text)).pairs == ["a@x.org>b@x.org,c@x.org", PAIRS[1]]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("kepada,daripada,tarikh\na@x,b@x,2024-06-13\n", r"kepada \(addresses\), daripada"),
        ("from,to,who\n2024-06-01,2024-06-30,Ana\n", r"from \(dates\), to \(dates\), who"),
        ("from,to\n08:00,09:30\n", "times of day"),
        ("from,to\n1717402200,1717404000\n", "Unix times"),
        ("src,dst,bytes\n10.0.0.1,10.0.0.2,5\n", r"src \(hosts\)"),
        ("sender,recipients\na@x,3\nb@x,1\n", r"recipients \(whole numbers\)"),
        ("sender,recipients\nana,3\n", r"recipients \(whole numbers\)"),
        ("*Vertices 2\n1 a\n2 b\n*Arcs\n" + "1 2 1\n" * 9, "Vertices"),
        ("sender,to\ntrue,a@x\n", "yes or no"),
        ("source,target,u,v\nweb,inbox,a@x,b@x\n", r"u \(addresses\)"),
        ("from,reply_to,owner\na@x,b@x,c@x\n", "reply_to"),
        ("dst node,peer,ts\n1,2,1717402200\nx,y,z\n2,1,1717402200\n", "dst node"),
    ],
)
def test_values_that_are_no_people_are_refused(write, read, text, shown):
    with pytest.raises(InputError, match=f"(?s)log.csv.*{shown}.*--sender-col"):
        read(write("log.csv", text))


@pytest.mark.parametrize(
    ("text", "pair"),
    [
        ("sender,recipient,cc,bcc\nana,ben,0,N\n", "ana>ben"),
        ("source,author,target\nweb,ana,ben\n", "ana>ben"),
        ("src,dest,user,rcpt\nrelay1,mbx1,a@x,b@x\n", "a@x>b@x"),
        ("from,to,cc\nAna Lopez,Ben Okafor,nan\n", "ana lopez>ben okafor"),
        ('meta,from,to\n{"k": 1},a,b\n{"k": 2},a,a\n', "a>b"),
    ],
)
def test_what_stands_beside_people_is_nobody(write, read, text, pair):
    assert read(write("log.csv", text)).pairs == [pair]


def test_the_options_overrule_the_values(write, read):
    path = write("log.csv", "src,dst\n10.0.0.1,10.0.0.2\n")
    assert read(path, sender_col="src", recipients_col="dst").pairs == ["10.0.0.1>10.0.0.2"]


def test_what_ingest_wrote_is_believed(read, tmp_path):
    row = {"message_id": "1", "timestamp": None, "sender": "10.0.0.1", "recipients": ["10.0.0.2"]}
    pd.DataFrame([row]).to_parquet(tmp_path / "log")
    assert read(tmp_path).pairs == ["10.0.0.1>10.0.0.2"]


def test_columns_used_and_not_used_are_named(write, read):
    text = "Sent,Read on,From,To,Reply-To,weight,Subject\n2024-06-13,2024-06-14,a@x,b@x,c@x,3,Hi\n"
    log = read(write("log.csv", text))
    assert (
        "Columns used (time: Sent; sender: From; recipients: To; replies: Subject)." in log.summary
    )
    unused = (
        "Read on (looks like a time), Reply-To (looks like people), weight (looks like a count)"
    )
    assert log.notes == f"Columns not used: {unused}."


def test_a_host_does_not_stand_in_for_a_missing_sender(write, read):
    rows = [{"src": "mx.x.org", "src_user": "a@x", "recipient": ["b@x"]}] * 2
    rows.append({"src": "mx.x.org", "recipient": "b@x"})
    log = read(write("log.json", "\n".join(json.dumps({"result": row}) for row in rows)))
    assert (log.pairs, log.dropped) == (["a@x>b@x"] * 2, {"no_sender": 1})


@pytest.mark.parametrize(
    "banner",
    [
        "From,To\n2024-06-01,2024-06-30\n",
        "From,June,To,July\n",
        "Mail from Ana to Ben\n",
        "From To\n",
    ],
)
def test_a_banner_is_no_header(write, read, banner):
    rows = [(sender, "Rota", to, cc) for _, sender, to, cc in ROWS]
    assert read(write("log.csv", banner + table("Sender,Subject,To,Cc", rows))).pairs == PAIRS


@pytest.mark.parametrize("separator", [" ", "\t", ","])
@pytest.mark.parametrize("quote", ['"', ""])
def test_rows_with_names_of_their_own(write, read, separator, quote):
    rows = [["from", "to"], ["1", "a@x", "b@x"], ["2", "b@x", "c@x"]]
    text = "".join(separator.join(quote + cell + quote for cell in row) + "\n" for row in rows)
    assert read(write("log", text)).pairs == ["a@x>b@x", "b@x>c@x"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_a_load_file(write, read, encoding):
    rows = [["EMAIL_FROM", "EMAIL_TO", "SUBJECT"], ["Þór", "Ana®Bergþór", 'a "b']]
    text = "".join("\x14".join(f"þ{cell}þ" for cell in row) + "\r\n" for row in rows)
    assert read(write("a.dat", text.encode(encoding))).pairs == ["þór>ana,bergþór"]


@pytest.mark.parametrize("name", ["count", "n", "num_messages", "Message Count", "Freq", "emails"])
def test_a_row_is_as_many_messages_as_its_count(write, read, name):
    rows = "2024-06-01,a,b,2.0\n2024-06-01,a,c,1\n2024-06-01,c,a,0\n2024-06-01,c,b,-1\n"
    log = read(write("log.csv", f"date,from,to,{name}\n{rows}"))
    assert (log.pairs, log.dropped) == (["a>b", "a>b", "a>c"], {"bad_line": 1, "zero_count": 1})


def test_counts_have_a_limit_and_other_numbers_are_none(write, read):
    assert read(write("a.csv", "from,to,recipient_count,number\na,b,3,7\n")).pairs == ["a>b"]
    with pytest.raises(InputError, match=f"limit of {MOST_COUNTED:,} messages"):
        read(write("b.csv", "from,to,count\na,b,99999999999\n"))


@pytest.mark.parametrize(
    "text",
    [
        "from/to;Ana;Ben\nAna;0;4\nBen;2;0\n",
        '"a" "b" "c"\n"a" 0 1 2\n"b" 1 0 2\n"c" 1 1 0\n',
        ",1,2\n1,0,4\n2,2,0\n",
        "0 4 1\n2 0 0\n3 5 0\n",
        "%%MatrixMarket matrix array real general\n2 2\n0\n1\n2\n0\n",
    ],
)
def test_a_matrix_is_refused(write, read, text):
    with pytest.raises(InputError, match=r"log is a (full )?matrix"):
        read(write("log", text))


@pytest.mark.parametrize(
    ("text", "pairs"),
    [
        ("u v\n1 2\n", ["1>2"]),
        ("node_1,node_2,time\na@x,b@x,2024-06-01\n", ["a@x>b@x"]),
        ("node1,node2\nana,ben\n", ["ana>ben"]),
        ("user1 user2 5\nuser2 user1 7\n", ["user1>user2", "user2>user1"]),
        ("0\t1\t{}\n", ["0>1"]),
        ("1.0000e+00 1.2000e+01\n", ["1>12"]),
        ("dst src\n1 2\n", ["2>1"]),
        ("node1 node2 count\n1 2 2\n2 1 1\n", ["1>2", "1>2", "2>1"]),
        ("ana ben {'weight': 3, 'k': 'v w'}\nben cho {}\n", ["ana>ben", "ben>cho"]),
        ("%%MatrixMarket matrix coordinate pattern general\n3 3 2\n1 2\n3 1\n", ["1>2", "3>1"]),
        ("%%MatrixMarket matrix coordinate integer general\n3 4 1\n1 2 7\n", ["1>2"]),
    ],
)
def test_what_stands_around_edges_is_no_edge(write, read, text, pairs):
    log = read(write("log", text))
    assert (log.pairs, log.dropped) == (pairs, {})
