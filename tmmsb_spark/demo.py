"""The demo's company: its teams, directory and mail, and how close a fit came to them."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import SparkSession
from scipy.optimize import linear_sum_assignment

from tmmsb_spark.analysis.memberships import spanners
from tmmsb_spark.engine.vocabulary import person_ids
from tmmsb_spark.inference.parameters import Parameters
from tmmsb_spark.inference.simulation import Design, Simulator
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.formats import write_tables
from tmmsb_spark.storage.model_folder import StoredModel
from tmmsb_spark.storage.output import OutputKind
from tmmsb_spark.workflows.simulate import simulate

logger = logging.getLogger(__name__)


# The demo's company: the teams that it really works in, and a directory that says otherwise.
#
# Five things are planted for the report to find:
#
# - Customer Care is one department but two teams, sales and support.
# - The product team is made of two departments, Engineering and Design.
# - Two people have changed teams, and the directory has not caught up.
# - Product and legal hear from each other through one person.
# - Everyone opens threads to the helpdesk, which mostly answers.

TEAMS = {
    "product": 52, "sales": 38, "support": 26, "marketing": 20, "legal": 16, "board": 12,
    "helpdesk": 16,
}  # fmt: skip
ADDRESSES = [f"{team}-{n + 1:02}@example.com" for team, size in TEAMS.items() for n in range(size)]
GO_BETWEEN = "product-09@example.com"
LISTED_ELSEWHERE = {"marketing-05@example.com": "Legal", "support-12@example.com": "Design"}

_MESSAGES, _REPLIES = 20_000, 0.8  # the replies are those of one thread, on average
_ALPHA = 0.1  # only recorded, as the memberships are set by hand
_HELPDESK_OPENS = 0.15  # as many threads as anyone else
# The recipients in each team (columns) of a thread opened by each team (rows).
_RECIPIENTS = np.array(
    [
        [2.40, 0.04, 0.25, 0.10, 0.001, 0.04, 0.15],
        [0.02, 1.70, 0.20, 0.30, 0.25, 0.05, 0.15],
        [0.80, 0.10, 1.60, 0.02, 0.002, 0.01, 0.15],
        [0.20, 0.70, 0.02, 1.70, 0.01, 0.05, 0.15],
        [0.002, 0.35, 0.02, 0.05, 1.70, 0.10, 0.15],
        [0.05, 0.30, 0.10, 0.15, 0.15, 1.90, 0.15],
        [0.10, 0.10, 0.05, 0.05, 0.002, 0.02, 2.00],
    ]
)
# People who spend much of their time in a second team.
_SECOND_TEAMS = {
    "product-09": "legal", "product-17": "support", "product-23": "support",
    "product-40": "marketing", "sales-03": "marketing", "sales-14": "marketing",
    "sales-21": "legal", "sales-30": "legal", "sales-35": "support", "support-02": "product",
    "support-08": "product", "support-19": "product", "support-24": "product",
    "marketing-02": "sales", "marketing-11": "sales", "marketing-16": "sales",
}  # fmt: skip
_DEPARTMENTS = {
    "product": "Engineering", "sales": "Customer Care", "support": "Customer Care",
    "marketing": "Marketing", "legal": "Legal", "board": "Board", "helpdesk": "IT Helpdesk",
}  # fmt: skip
_DESIGNERS = range(34, 52)  # rows, in the product team
_OFFICES = {"sales": "Leeds", "support": "Porto"}
_GIVEN_NAMES = (
    "Ada Ben Chloé Dev Elif Femi Gus Hana Ivo Jun Kai Lena Mateo Noor Omar Pia Quinn Rosa"
)
_FAMILY_NAMES = "Alder Birch Cedar Elm Hazel Larch Maple Rowan Tamarind Willow"


class Company(Design):
    @classmethod
    def of(cls) -> "Company":
        B = -np.expm1(-_RECIPIENTS / np.array(list(TEAMS.values())))
        return cls(len(ADDRESSES), _MESSAGES, _ALPHA, B, "degree-corrected", replies=_REPLIES)

    def simulator(self, truth: Parameters) -> Simulator:
        opens = [_HELPDESK_OPENS if "helpdesk" in address else 1 for address in ADDRESSES]
        return replace(Simulator.of(truth, np.array(opens)), replies=self.replies)

    def draw_truth(self, seed: int) -> Parameters:
        rng, teams = np.random.default_rng([seed, 0]), list(TEAMS)
        membership = np.repeat(np.eye(len(teams)), list(TEAMS.values()), axis=0)
        for name, team in _SECOND_TEAMS.items():
            person, share = ADDRESSES.index(f"{name}@example.com"), rng.uniform(0.32, 0.42)
            membership[person] *= 1 - share
            membership[person, teams.index(team)] = share
        popularity = rng.gamma(3, 1 / 3, self.people)
        popularity[ADDRESSES.index(GO_BETWEEN)] = 3
        return Parameters(self.variant, self.B, membership, popularity)


def directory_csv() -> str:
    """Everyone's invented name, department and office."""
    names = [f"{a} {b}" for a in _GIVEN_NAMES.split() for b in _FAMILY_NAMES.split()]
    np.random.default_rng(0).shuffle(names)
    teams = pd.Series({address: address.partition("-")[0] for address in ADDRESSES})
    departments = teams.map(_DEPARTMENTS)
    departments.iloc[_DESIGNERS] = "Design"
    departments.update(LISTED_ELSEWHERE)
    offices = teams.map(_OFFICES).fillna("London")
    table = pd.DataFrame({"name": names, "department": departments, "office": offices})
    return table.to_csv(index_label="email", lineterminator="\n")


# The team that each domain deals with, and in how many threads.
PARTNERS = {
    "buyer.example": ("sales", 300),
    "reseller.example": ("sales", 150),
    "customer.example": ("support", 300),
    "agency.example": ("marketing", 150),
    "law-firm.example": ("legal", 120),
    "supplier.example": ("product", 80),
    "auditor.example": ("board", 40),
}
NEWSLETTERS = "news@trade-weekly.example", "offers@software.example", "digest@events.example"

_CONTACTS = 40  # at each partner; most of them are seen only a few times
_SUBSCRIBERS = 25
_START = datetime(2024, 1, 1, tzinfo=UTC)

_Message = tuple[datetime, str, list[str], bool]


def outside_mail(seed: int) -> pa.Table:
    rng = np.random.default_rng([seed, 3])
    times, senders, recipients, is_reply = zip(*_threads(rng), *_newsletters(rng), strict=True)
    columns = {
        "message_id": [f"outside-{number + 1}" for number in range(len(times))],
        "timestamp": pa.array(times, pa.timestamp("us", "UTC")),
        "sender": senders,
        "recipients": recipients,
        "is_reply": is_reply,
    }
    return pa.table(columns)


def _threads(rng: np.random.Generator) -> Iterator[_Message]:
    for domain, (team, threads) in PARTNERS.items():
        members = [address for address in ADDRESSES if address.startswith(f"{team}-")]
        for _ in range(threads):
            contact = f"contact-{min(rng.geometric(0.1), _CONTACTS)}@{domain}"
            ends = rng.permutation([str(rng.choice(members)), contact]).tolist()
            opened = _START + timedelta(minutes=int(rng.integers(364 * 24 * 60)))
            for turn in range(rng.integers(1, 4)):
                time = opened + timedelta(hours=3 * turn)
                yield time, ends[turn % 2], [ends[1 - turn % 2]], turn > 0


def _newsletters(rng: np.random.Generator) -> Iterator[_Message]:
    for day, sender in enumerate(NEWSLETTERS):
        subscribers = rng.choice(ADDRESSES, _SUBSCRIBERS, replace=False).tolist()
        for week in range(52):
            yield _START + timedelta(weeks=week, days=day, hours=7), sender, subscribers, False


DEMO = OutputKind("a demo", "demo-recovery.json")


def recovery_of(model: StoredModel, truth: StoredModel) -> dict[str, float]:
    """How close a fit came to the truth, once its groups are matched to the teams."""
    rows = person_ids(truth.people, model.people)
    planted = set(rows[spanners(truth, truth.sent)[:, 0]])
    found = set(spanners(model, model.sent)[:, 0])
    # The fit chose its own number of groups, so either side may have some without a match.
    k = max(model.parameters.k, truth.parameters.k)
    true, fitted = (
        np.pad(membership, [(0, 0), (0, k - membership.shape[1])])
        for membership in (truth.parameters.membership, model.parameters.membership[rows])
    )
    fitted = fitted[:, linear_sum_assignment(true.T @ fitted, maximize=True)[1]]
    return {
        "people": len(rows),
        "in_right_group": int((fitted.argmax(axis=1) == true.argmax(axis=1)).sum()),
        "membership_error": float(np.abs(fitted - true).sum(axis=1).mean() / 2),
        "spanners": len(planted),
        "spanners_found": len(planted & found),
        "spanners_mistaken": len(found - planted),
    }


def write_company(spark: SparkSession, folder: Location, seed: int) -> StoredModel:
    """Write the mail and the directory, and the true model of the mail among the staff."""
    logger.info("Simulating a year of mail")
    truth = simulate(spark, Company.of(), seed, folder, pa.array(ADDRESSES))
    write_tables(folder / "messages", [outside_mail(seed)], "outside.parquet")
    (folder / "directory.csv").write_bytes(directory_csv().encode())
    return truth
