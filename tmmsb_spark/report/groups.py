"""The size, the mail and the members of each group."""

import numpy as np

from tmmsb_spark.report.expectations import weighted_B
from tmmsb_spark.report.memberships import MEMBER_SHARE, largest_first
from tmmsb_spark.storage.model_folder import StoredModel


class GroupSummary:
    """One entry a group, counting these ``people``; by default everyone, as the paper does."""

    def __init__(self, model: StoredModel, people: np.ndarray | slice = slice(None)) -> None:
        k, membership = model.parameters.k, model.parameters.membership[people]
        main, sent = membership.argmax(axis=1), model.sent[people]
        self.count = np.bincount(main, minlength=k)  # m̂
        self.expected_size = membership.sum(axis=0)  # E(m)
        divisor = np.where(self.expected_size > 0, self.expected_size, 1)
        self.sent = sent @ membership / divisor  # n_sent
        self.received = model.received[people] @ membership / divisor  # n_recv
        self.share_of_mail = np.bincount(main, sent, k) / max(sent.sum(), 1)  # by main group
        self.weighted_B = weighted_B(model.parameters)


def members_of(model: StoredModel, people: np.ndarray) -> list[np.ndarray]:
    """Those who have a group as their main one or MEMBER_SHARE of it, by their mail in it."""
    membership, mail = model.parameters.membership[people], (model.sent + model.received)[people]
    main, members = membership.argmax(axis=1), []
    for group, shares in enumerate(membership.T):
        is_member = (shares >= MEMBER_SHARE) | (main == group)
        members.append(people[largest_first(mail * shares, is_member)])
    return members
