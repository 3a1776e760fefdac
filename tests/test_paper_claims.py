"""How benchmarks.paper_claims tunes a row and judges a claim."""

from math import inf

import pytest

from benchmarks.paper_claims import climb, verdict
from pulse.config.settings import Settings


@pytest.mark.parametrize(
    ("scores", "best"),
    [
        ({0.5: 1, 0.6: 2, 0.7: 3, 0.8: 4, 0.9: 2}, 0.8),
        ({0.3: 1, 0.4: 3, 0.5: 0, 0.6: -inf, 0.7: -inf, 0.8: -inf}, 0.4),
        (dict.fromkeys((0.5, 0.6, 0.7, 0.8), -inf), 0.7),
    ],
    ids=["uphill", "past collapsed runs", "nothing works"],
)
def test_tuning_ends_at_a_peak(scores, best):
    tuned = climb(Settings(), "prior", list(scores), lambda run: scores[run.flat()["prior"]])
    assert tuned.flat()["prior"] == best


@pytest.mark.parametrize(
    ("ours", "theirs", "lead", "words"),
    [
        ((4, 5, 6), (1, 2, -inf), 0, "holds"),
        ((4, 5, 6), (1, 2, 4.5), 0, "the seeds disagree"),
        ((4, 5, 6), (5, 5, 5), -2, "holds"),
        ((4, 5, 6), (9, 9, 9), -2, "fails"),
        ((0, 0, 0), (0.1, 0.1, 0.1), -2, "neither row has learnt"),
    ],
)
def test_a_claim_needs_every_seed(ours, theirs, lead, words):
    assert verdict(ours, theirs, lead) == words
