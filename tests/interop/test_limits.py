"""The `limits` rate limiter, whose every strategy is a Lua script, on both ports."""

from concurrent.futures import ThreadPoolExecutor

import limits
import pytest
from limits.strategies import STRATEGIES

from servers import HOST

# The sliding window weighs in the previous one, so no window may end during a test.
LIMIT = limits.parse("10 per year")
USERS = [f"user-{index}" for index in range(12)]


@pytest.fixture(params=["plain", "clustered"])
def storages(request, cluster):
    """One through each node, as three application servers would have."""
    urls = [
        node.redis_url if request.param == "plain" else f"redis+cluster://{HOST}:{node.redis_cluster_port}"
        for node in cluster.nodes
    ]
    return [limits.storage.storage_from_string(url) for url in urls]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_application_servers_share_one_limit(storages, strategy):
    limiters = [STRATEGIES[strategy](storage) for storage in storages]
    assert all(storage.check() for storage in storages)
    with ThreadPoolExecutor() as pool:
        granted = pool.map(lambda limiter: [user for user in USERS * 3 if limiter.hit(LIMIT, user, cost=2)], limiters)
        assert sorted(user for users in granted for user in users) == sorted(USERS * 5)

    first, second, _ = limiters
    assert not first.test(LIMIT, USERS[0])
    first.clear(LIMIT, USERS[0])
    assert second.hit(LIMIT, USERS[0])
    assert [second.get_window_stats(LIMIT, user).remaining for user in USERS[:2]] == [9, 0]
