import numpy as np

from tmmsb_spark.inference.block import Block


def test_hashes_by_codes_ignore_how_people_are_numbered():
    codes = np.array([-(2**63), 2**63 - 2, -5])
    block = Block.from_lists([(0, [1, 2]), (2, [0]), (1, [0, 2])])
    renumbered = Block.from_lists([(2, [0, 1]), (0, [2]), (1, [0, 2])])
    hashes = block.hashes_by(codes)
    assert hashes.tolist() == renumbered.hashes_by(codes[::-1]).tolist()
    assert len(set(hashes)) == 3
    assert block.hashes_by(np.arange(3)).tolist() == block.hashes().tolist()
