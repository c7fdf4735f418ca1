"""Known labels, and how well memberships agree with them: NMI and the paper's soft BCubed."""

import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from tmmsb_spark.errors import InputError
from tmmsb_spark.evaluation.prediction import mean, standard_error
from tmmsb_spark.people.pseudonyms import errors_redacted
from tmmsb_spark.readers.clean.addresses import clean_address
from tmmsb_spark.readers.files.small_tables import read_rows
from tmmsb_spark.storage.files import Location
from tmmsb_spark.storage.key_file import KeyFile, read_key
from tmmsb_spark.storage.model_folder import MODEL, read_model

EXACT_PEOPLE = 5000  # with more labelled people, BCubed samples pairs
SAMPLED_PAIRS = 4_000_000
_CHUNK_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Labels:
    """``shares`` is people × labels, and each row sums to 1: the paper's true memberships."""

    source: str
    people: pa.Array
    shares: sparse.csr_array

    def renamed(self, person: Callable[[str], str]) -> "Labels":
        """Someone who is labelled under several names gets the mean of their shares."""
        coded = pa.array(map(person, self.people.to_pylist()), pa.string()).dictionary_encode()
        rows = coded.indices.to_numpy()
        means = sparse.csr_array((1 / np.bincount(rows)[rows], (rows, np.arange(len(rows)))))
        return Labels(self.source, coded.dictionary, (means @ self.shares).sorted_indices())

    def rows_in(self, people: pa.Array) -> np.ndarray:
        """Each labelled person's position in ``people``, or −1."""
        rows = pc.index_in(self.people.cast(people.type), people).fill_null(-1).to_numpy()
        if np.count_nonzero(rows >= 0) < 2:
            raise InputError(
                f"{self.source}: fewer than two of its people (such as {self.people[0].as_py()!r}) "
                f"are among those fitted (such as {people[0].as_py()!r}). "
                "Write lines of person,label, with people named as in the log."
            )
        return rows

    def coverage(self, people: pa.Array) -> dict[str, int]:
        labelled = int(np.count_nonzero(self.rows_in(people) >= 0))
        return {
            "labelled_people": labelled,
            "unlabelled_people": len(people) - labelled,
            "unknown_labelled_people": len(self.people) - labelled,
        }

    def agreement(self, people: pa.Array, membership: np.ndarray, seed: int = 0) -> dict[str, Any]:
        """Over the people who have both a membership and a label."""
        rows = self.rows_in(people)
        both = np.flatnonzero(rows >= 0)
        both = both[np.argsort(rows[both])]  # the order of the file must not decide a sample
        membership, shares = membership[rows[both]], self.shares[both]
        heaviest = np.ravel(shares.argmax(axis=1))
        return {"nmi": nmi(membership.argmax(axis=1), heaviest)} | bcubed(membership, shares, seed)


def nmi(groups: np.ndarray, labels: np.ndarray) -> float:
    """Mutual information over the mean of the two entropies; 1 if both are a single class."""

    def entropy(classes: np.ndarray) -> float:
        shares = np.unique(classes, return_counts=True)[1] / len(classes)
        return float(-shares @ np.log(shares))

    apart = entropy(groups) + entropy(labels)
    together = entropy(groups.astype(np.int64) * (labels.max() + 1) + labels)
    return min(max(2 * (apart - together) / apart, 0.0), 1.0) if apart else 1.0


def bcubed(
    membership: np.ndarray,
    shares: sparse.csr_array,
    seed: int = 0,
    exact_people: int = EXACT_PEOPLE,
) -> dict[str, Any]:
    """Means over pairs of different people. A pair whose ratio is 0/0 is left out of that mean."""
    (people, k), sums = membership.shape, np.zeros((2, 3))
    is_exact = people <= exact_people
    if is_exact:
        step, by_label = max(1, _CHUNK_ENTRIES // people), shares.T.tocsr()
        for first in range(0, people, step):
            rows = slice(first, first + step)
            is_later = np.arange(people) > np.arange(people)[rows, None]
            found, true = membership[rows] @ membership.T, (shares[rows] @ by_label).toarray()
            sums += _pair_sums(found[is_later], true[is_later])
    else:
        rng, step = np.random.default_rng(seed), _CHUNK_ENTRIES // max(k, 20)
        for _ in range(0, SAMPLED_PAIRS, step):
            one = rng.integers(people, size=step)
            other = (one + rng.integers(1, people, step)) % people
            found = np.einsum("ij,ij->i", membership[one], membership[other])
            sums += _pair_sums(found, shares[one].multiply(shares[other]).sum(axis=1))
    precision, recall = map(mean, sums)
    f = None
    if precision is not None and recall is not None:
        f = 2 * precision * recall / (precision + recall) if precision + recall else 0.0
    errors = [0.0, 0.0] if is_exact else list(map(standard_error, sums))
    return {
        "bcubed_precision": precision,
        "bcubed_recall": recall,
        "bcubed_f": f,
        "bcubed_precision_se": errors[0],
        "bcubed_recall_se": errors[1],
    }


def _pair_sums(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    common = np.minimum(found, true)
    ratios = (common[overlap > 0] / overlap[overlap > 0] for overlap in (found, true))
    return np.array([[len(ratio), ratio.sum(), ratio @ ratio] for ratio in ratios])


LabelSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Row = tuple[str, Sequence[str]]  # where it stands, and its cells

_HEADERS = (  # the names of each column, best first
    "person email emailaddress address mail user userid id node author employee name".split(),  # noqa: SIM905
    "label department dept team group class category community cluster tag subreddit".split(),  # noqa: SIM905
    ["weight", "count", "share", "probability"],
)
_HEAD_LINES = 50
_TITLE_LINES = 6
_ADVICE = "Write lines of person,label or person,label,weight."


def read_labels(source: LabelSource, pseudonym_key: KeyFile | None = None) -> Labels:
    """A person may have several labels, and repeated lines add up. Letter case is ignored."""
    key = read_key(pseudonym_key)
    with errors_redacted(key):
        labels = _read(source)
    return labels if key is None else replace(labels, people=key.people(labels.people))


def _read(source: LabelSource) -> Labels:
    if isinstance(source, pd.DataFrame):
        cells = source.convert_dtypes().astype("string").fillna("").to_numpy().tolist()
        rows = [(f"row {i}", row) for i, row in enumerate(cells)]
        if _columns(header := list(map(str, source.columns))):
            rows.insert(0, ("header", header))
        return _labels("the table of labels", rows)
    name = os.fspath(source)
    if MODEL.matches(Location.of(name)):
        model = read_model(name)
        return Labels(name, model.people, sparse.csr_array(model.parameters.membership))
    return _labels(name, ((f"line {line}", cells) for line, cells in read_rows(name, _columns)))


def _columns(cells: Sequence[str]) -> list[int] | None:
    """If this row is a header: the positions of the person, the label and perhaps the weight."""
    names = [re.sub("[^a-z0-9@]", "", cell.lower()) for cell in cells]
    found = [next((names.index(n) for n in known if n in names), -1) for known in _HEADERS]
    if min(found[:2]) < 0:
        return None
    return [position for position in found if position >= 0]


def _labels(name: str, rows: Iterable[Row]) -> Labels:
    rows = iter(rows)
    head = list(islice(rows, _HEAD_LINES))
    at = next((i for i, (_, cells) in enumerate(head[:_TITLE_LINES]) if _columns(cells)), None)
    header = None if at is None else head[at][1]
    columns, width = (_columns(header) or [], len(header)) if header else ([0, 1, 2], 3)
    body = head if at is None else head[at + 1 :]  # above a header stand titles
    people, labels, weights = [], [], []
    for place, cells in chain(body, rows):
        if header and cells == header:  # files were joined
            continue
        if len(cells) < 2 or "".join(cells[width:]).strip():
            raise InputError(
                f"{name}, {place}: found {len(cells)} fields. {_ADVICE} "
                "Put quotes around a label that holds the separator."
            )
        chosen = [cells[i].strip() if i < len(cells) else "" for i in columns]
        text, label, weight = chosen if len(chosen) == 3 else [*chosen, ""]
        person = clean_address(text)
        if not person:
            raise InputError(f"{name}, {place}: the person is missing. {_ADVICE}")
        if label and (value := _weight(weight, f"{name}, {place}")):
            people.append(person)
            labels.append(" ".join(label.casefold().split()))
            weights.append(value)
    if not people:
        raise InputError(f"{name}: nobody has a label. {_ADVICE}")
    person_of, names = pd.factorize(np.array(people, object))
    label_of, _ = pd.factorize(np.array(labels, object), sort=True)
    scaled = np.array(weights) / np.bincount(person_of, weights)[person_of]
    shares = sparse.csr_array((scaled, (person_of, label_of)))
    shares.sum_duplicates()
    return Labels(name, pa.array(names, pa.string()), shares)


def _weight(text: str, place: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise InputError(
            f"{place}: the comma in {text} could mark thousands or decimals. "
            "Write decimals with a point, and thousands without a mark."
        )
    try:
        value = float(text.removesuffix("%").replace(",", ".")) if text else 1.0
    except ValueError:
        value = math.nan
    if not 0 <= value <= 1e100:
        raise InputError(
            f"{place}: the weight {text[:40]!r} is not a number of 0 or more. {_ADVICE} "
            "A header must name the columns so too."
        )
    return value / 100 if text.endswith("%") else value
