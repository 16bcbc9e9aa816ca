"""The demo's story, and the example that it starts from."""

import numpy as np

import loopmark
from loopmark.examples import VEHICLE
from loopmark.simulation.story import tell


def test_the_demo_challenges_the_forgery_proves_every_sensor_and_soon_has_them_back():
    stories = [tell(seed) for seed in range(6)]
    for story in stories:
        assert story.level[story.attack : story.alarm].max() > 1 and story.detection.loud_share < 0.25
        assert None not in story.detection.verified.values()
    assert np.mean([(story.back - story.end) * story.dt for story in stories]) < 25


def test_the_example_proves_every_sensor_in_a_run_of_the_default_length():
    design = loopmark.load(VEHICLE)
    for seed in range(5):
        assert loopmark.detect(design, loopmark.simulate(design, 10_000, seed=seed)).verdict == "verified"
