"""Folding in the others from their own mail, against doing so from the whole log."""

import numpy as np
import pytest

from tmmsb_spark.inference.em import InMemory
from tmmsb_spark.inference.folding_in import newcomers_folded_in, with_others
from tmmsb_spark.inference.options import FitOptions
from tmmsb_spark.inference.search import parameters_of, search
from tmmsb_spark.inference.simulation import Simulator, planted_design
from tmmsb_spark.inference.staff import among, ids_of

PEOPLE, K = 300, 4


@pytest.mark.parametrize(("seed", "others"), [(0, 10), (1, 100)])
def test_their_own_mail_places_the_others_as_the_whole_log_does(seed, others):
    rng = np.random.default_rng(seed)
    log = Simulator.of(planted_design(PEOPLE, 6000, K).draw_truth(seed)).draw(6000, rng)
    people, options = np.arange(others, PEOPLE), FitOptions(max_iter=3)
    ids = ids_of(people, PEOPLE)
    core = InMemory.of(among(log, ids)[0], len(people))
    (fitted,) = parameters_of(core, search(core, [K], FitOptions()), options)
    theirs = InMemory.of(log.take(np.flatnonzero(log.touches(ids < 0))), PEOPLE)

    found = with_others(fitted, people, core, theirs, len(log.recipients), options)

    literal = newcomers_folded_in(
        fitted, np.where(ids < 0, len(people), ids), InMemory.of(log, PEOPLE), options
    )
    np.testing.assert_allclose(found.membership[:others], literal.membership, atol=0.01)
    np.testing.assert_allclose(found.popularity[:others], literal.popularity, rtol=0.05)
    np.testing.assert_array_equal(found.membership[others:], fitted.membership)
