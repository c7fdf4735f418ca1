"""Read the tables of recipients format 1. An index is a row of ``people/``.

``history/`` has a row for each person with a contact, by ``person_index``: ``contacts`` (strongest
first), ``counts`` (ten a contact), ``circle_sizes``, ``circle_weights`` (three a circle),
``circle_contacts`` (how many of each circle are contacts) and ``members`` (their positions in
``contacts``). ``activity/`` has four faded counts a person, and ``blend/`` the two networks.
"""

import numpy as np
import pyarrow.compute as pc

from tmmsb_spark.inference.block import Block
from tmmsb_spark.recipients.arrays import numbers_of, read_numbers
from tmmsb_spark.recipients.format1.contacts import COUNTS, Contacts
from tmmsb_spark.recipients.format1.features import ENDING_FEATURES, FEATURES
from tmmsb_spark.recipients.format1.ranker import Blend
from tmmsb_spark.recipients.network import Network
from tmmsb_spark.storage.formats import read_parquet
from tmmsb_spark.storage.model_folder import StoredModel, require


def read_blend(model: StoredModel) -> Blend:
    numbers = read_numbers(model, "blend")
    next_recipient = Network.of(numbers, FEATURES, "next_recipient_")
    return Blend(_contacts(model), next_recipient, Network.of(numbers, ENDING_FEATURES, "ending_"))


def _contacts(model: StoredModel) -> Contacts:
    table, people = read_parquet(model.files("history")), len(model.people)
    columns = {name: numbers_of(table[name]) for name in table.column_names}
    owners, contacts = columns["person_index"], columns["contacts"]
    require(np.all(np.diff(owners, prepend=-1, append=people) > 0), "history/ is out of order")
    require(np.all((contacts >= 0) & (contacts < people)), "history/ names an unknown person")
    sizes = np.zeros(people + 1, np.int32)
    sizes[owners] = pc.list_value_length(table["contacts"])
    lists = Block.from_sizes(np.arange(people + 1), sizes, contacts)
    counts = np.pad(columns["counts"].reshape(len(contacts), COUNTS), [(0, 1), (0, 0)])

    owners = owners.repeat(pc.list_value_length(table["circle_sizes"]))
    slots = lists.starts[owners].repeat(columns["circle_contacts"]) + columns["members"]
    circles = Block.from_sizes(owners, columns["circle_contacts"], slots)
    weights = columns["circle_weights"].reshape(len(circles), 3)

    activity = numbers_of(read_parquet(model.files("activity"))["counts"]).reshape(-1, 4)
    require(len(activity) == people, "activity/ has lost or gained rows")
    activity = np.vstack([activity, activity.mean(axis=0)])  # the last row is for anyone unknown
    return Contacts(lists, counts, circles, columns["circle_sizes"], weights, activity)
