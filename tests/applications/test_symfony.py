"""Symfony's RedisTagAwareAdapter, which stores nothing unless INFO says that the server will not evict its tags."""

import json

from programs import php


def test_tags_invalidated_through_one_node_are_gone_through_another(database, programs):
    def change(*arguments):
        assert programs.run(php("symfony_cache.php", *arguments), database.producer_url) == "true"

    def get(version):
        return json.loads(programs.run(php("symfony_cache.php", "get", version), database.worker_url))

    assert get("first") == ["first"] * 100
    assert get("unused") == ["first"] * 100

    change("invalidate", "shelf-3", "shelf-7")
    change("delete", "product-0")
    assert get("second") == ["second" if number == 0 or number % 10 in (3, 7) else "first" for number in range(100)]

    change("invalidate", "products")
    assert get("third") == ["third"] * 100
    change("clear")
    assert get("fourth") == ["fourth"] * 100
