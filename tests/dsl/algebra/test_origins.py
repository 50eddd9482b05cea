import numpy as np

from flexwright.dsl._algebra.origins import Origin, Origins


def labels(origins):
    return [origins.label(item) for item in range(len(origins))]


def test_rounds_of_cuts_keep_their_names_and_do_not_gather_the_whole_pool():
    pool = Origins.join([Origins.of(Origin(f"limit{number}", (3,))) for number in range(200)])
    rows, expected = Origins.of(Origin("balance", (2,))), ["balance[0]", "balance[1]"]
    for picked in np.random.default_rng(0).integers(len(pool), size=(50, 4)):
        earlier, rows = rows, Origins.join([rows, pool[picked]])
        expected += [f"limit{item // 3}[{item % 3}]" for item in picked]
        assert rows.begins_with(earlier)
    assert labels(rows) == expected
    assert len(rows.arrays) <= len(rows)
