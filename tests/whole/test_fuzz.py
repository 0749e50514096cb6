"""The fuzzer's seeds pass, so that `make fuzz` starts from sound input."""

import pytest

from fuzz import bridge
from fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_the_seeds_pass(name, request):
    request.addfinalizer(bridge.stop)
    target, seeds = TARGETS[name]
    assert [target(seed) for seed in seeds] == [None] * len(seeds)
