import numpy as np
import pyarrow as pa
import pytest

from tmmsb_spark import InputError
from tmmsb_spark.inference.block import Block
from tmmsb_spark.inference.staff import among, detect_home, ids_of, organisations_of
from tmmsb_spark.people.domains import at_home, parse_home


def people(domain, count):
    return [f"p{i}@{domain}" for i in range(count)]


def mail(senders, recipients, count, size=2):
    rng = np.random.default_rng([count, len(senders), len(recipients)])
    drawn = [(rng.choice(senders), set(rng.choice(recipients, size))) for _ in range(count)]
    return [(sender, sorted(to - {sender})) for sender, to in drawn if to - {sender}]


def home_of(rows):
    names = sorted({person for sender, to in rows for person in (sender, *to)})
    ids = {name: number for number, name in enumerate(names)}
    block = Block.from_lists((ids[sender], [ids[name] for name in to]) for sender, to in rows)
    return detect_home(block.collapsed(), *organisations_of(pa.array(names)))


STAFF, BRANCH, CUSTOMER = people("acme.com", 30), people("acme.co.uk", 8), people("big.com", 60)
WORLD = [person for i in range(40) for person in people(f"firm{i}.com", 3)]
PRIVATE = people("gmail.com", 40)
COMPANY = mail(STAFF, STAFF, 400) + mail(STAFF, WORLD, 200) + mail(WORLD, STAFF, 300)
SITES = people("hq.acme.co.jp", 10) + people("lab.acme.co.jp", 10)
PUBLIC = WORLD + PRIVATE + CUSTOMER
LOGS = {
    "a company": (COMPANY, ("acme.com",)),
    "with a branch": (
        COMPANY + mail(BRANCH, BRANCH, 60) + mail(BRANCH, STAFF, 60),
        ("acme.com", "acme.co.uk"),
    ),
    "with a customer who has more people and sends more": (
        COMPANY + [(s, [*to, STAFF[0]]) for s, to in mail(CUSTOMER, CUSTOMER, 2000)],
        ("acme.com",),
    ),
    "with a newsletter that is addressed to its own list": (
        COMPANY + [(f"p{i}@news.com", ["readers@news.com"]) for i in range(50)],
        ("acme.com",),
    ),
    "sub-domains": (
        mail(SITES, SITES, 200) + mail(people("b.co.jp", 9), SITES, 99),
        ("acme.co.jp",),
    ),
    "a public list": (mail(PUBLIC, PUBLIC, 2000), ()),
    "with its address": ([(s, [*to, "dev@lists.org"]) for s, to in mail(PUBLIC, PUBLIC, 900)], ()),
    "a private mailbox": (mail(PRIVATE, PRIVATE[:1], 200) + mail(PRIVATE[:1], PUBLIC, 200), ()),
    "a freelancer's mailbox": (mail(WORLD, STAFF[:1], 200) + mail(STAFF[:1], WORLD, 200), ()),
    "a mailbox at work": (
        mail(STAFF * 4 + WORLD, STAFF[:1], 300) + mail(STAFF[:1], STAFF * 4 + WORLD, 200),
        ("acme.com",),
    ),
    "ids": (mail(list("abcdef"), list("abcdef"), 50), ()),
}


@pytest.mark.parametrize("name", LOGS)
def test_the_home_is_what_the_log_shows_writing_among_itself(name):
    rows, expected = LOGS[name]
    assert home_of(rows) == expected


def test_staff_are_in_a_home_domain_or_below_it_or_have_none():
    addresses = ["a@acme.com", "a@x.acme.com", "root", "a@notacme.com", "acme.com@x", "a@acme-com"]
    assert at_home(pa.array(addresses), ["acme.com"]).tolist() == [True] * 3 + [False] * 3
    assert at_home(pa.array(addresses), []).all()


def test_a_home_is_read_as_people_type_it():
    assert parse_home(" Acme.com, @acme.de") == ("acme.com", "acme.de")
    assert (parse_home("none"), parse_home("auto")) == ((), None)
    for wrong in "", "ana@acme.com", "acme.com,none", "*.acme.com":
        with pytest.raises(InputError, match="home must be domains"):
            parse_home(wrong)


def test_the_mail_among_some_people_loses_everyone_else():
    block = Block.from_lists([(0, [1, 2, 3]), (1, [0]), (3, [1]), (2, [3])])
    kept, rows = among(block, ids_of(np.array([3, 0, 2]), 4))
    assert rows.tolist() == [0, 3]
    assert (kept.senders.tolist(), kept.sizes.tolist()) == ([1, 2], [2, 1])
    assert kept.recipients.tolist() == [2, 0, 0]
