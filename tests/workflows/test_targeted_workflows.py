import numpy as np

import nbdask
from workflows import example_campaign, measure_posteriors


def test_a_loud_signal_lies_within_its_posterior():
    case = measure_posteriors.CASES["isotropic, SNR up to about 450"]
    ranks = [list(measure_posteriors.trial(case, seed).values()) for seed in range(6)]
    assert np.mean(np.abs(np.array(ranks) - 0.5) < 0.45) > 0.7


def test_the_example_campaign_is_a_valid_one(tmp_path):
    names = [example_campaign.GLITCHING, example_campaign.EMITTING]
    result = nbdask.run_campaign(example_campaign.prepare(tmp_path, None, names, 3), quick=True)
    assert result.status == 0
    assert len(nbdask.open_result(f"{result.out}/{result.rows[0].folder}")["stretches"]) == 2
