"""Web frameworks' caches, told nothing but the URL of a three-node cluster's plain port."""

import django
import flask
import flask_caching
import pytest
from django.conf import settings
from django.core.cache import caches
from django.http import HttpResponse
from django.test import RequestFactory, override_settings
from django.views.decorators.cache import cache_page

from servers import wait_until

VALUES = {f"key:{index}": {"index": index} for index in range(200)}
BACKENDS = {"django": "django.core.cache.backends.redis.RedisCache", "django-redis": "django_redis.cache.RedisCache"}


@pytest.fixture(scope="module")
def django_project():
    settings.configure(SECRET_KEY="test", ALLOWED_HOSTS=["testserver"])
    django.setup()


@pytest.fixture(params=BACKENDS)
def cache(request, django_project, cluster):
    """`caches["peer"]` is the same cache through another node, and `caches["other"]` is another database."""
    places = {"default": (0, 1), "peer": (1, 1), "other": (2, 0)}
    configured = {
        alias: {"BACKEND": BACKENDS[request.param], "LOCATION": f"{cluster.nodes[node].redis_url}/{database}"}
        for alias, (node, database) in places.items()
    }
    with override_settings(CACHES=configured):
        yield caches["default"]


only_django_redis = pytest.mark.parametrize("cache", ["django-redis"], indirect=True)


def test_django_single_values(cache):
    assert cache.add("user", {"name": "Ada"})
    assert not cache.add("user", "another")
    assert caches["peer"].get("user") == {"name": "Ada"}
    assert cache.get_or_set("answer", lambda: 42) == 42
    assert (cache.incr("answer", 8), cache.decr("answer")) == (50, 49)
    with pytest.raises(ValueError, match="not found"):
        cache.incr("missing")
    assert cache.incr_version("user") == 2
    assert (cache.has_key("user"), cache.has_key("user", version=2)) == (False, True)
    assert cache.delete("answer")
    assert cache.get("answer", "gone") == "gone"


def test_django_timeouts(cache):
    cache.set_many({"kept": 1, "brief": 2}, timeout=1000)
    assert cache.touch("kept", None)
    assert cache.touch("brief", 1)
    assert not cache.touch("missing", 1)
    wait_until("the key expires", lambda: cache.get_many(["kept", "brief"]) == {"kept": 1})


def test_django_many_keys_of_many_slots(cache):
    caches["other"].set("elsewhere", 1)
    assert not cache.set_many(VALUES, timeout=1000)
    assert caches["peer"].get_many([*VALUES, "missing"]) == VALUES
    cache.delete_many(list(VALUES)[50:])
    assert list(cache.get_many(VALUES)) == list(VALUES)[:50]
    cache.clear()
    assert caches["peer"].get_many(VALUES) == {}
    assert caches["other"].get("elsewhere") == 1


def test_django_pages_and_sessions(cache):
    from django.contrib.sessions.backends.cache import SessionStore

    bodies = iter(["first", "second"])
    view = cache_page(1000)(lambda request: HttpResponse(next(bodies)))
    assert [view(RequestFactory().get(path)).content for path in ["/a", "/a", "/b"]] == [b"first", b"first", b"second"]

    session = SessionStore()
    session["basket"] = [1, 2]
    session.save()
    assert SessionStore(session.session_key)["basket"] == [1, 2]


@only_django_redis
def test_django_redis_ttls(cache):
    cache.set("key", 1, timeout=10_000)
    assert 0 < cache.ttl("key") <= 10_000
    assert cache.pexpire("key", 20_000_000)
    assert 10_000_000 < cache.pttl("key") <= 20_000_000
    assert cache.persist("key")
    assert (cache.ttl("key"), cache.ttl("missing")) == (None, 0)


@only_django_redis
def test_django_redis_patterns(cache):
    cache.set_many({**VALUES, "other": 1})
    assert sorted(cache.keys("key:*")) == sorted(cache.iter_keys("key:*")) == sorted(VALUES)
    assert cache.delete_pattern("key:*", itersize=50) == len(VALUES)
    assert caches["peer"].keys("*") == ["other"]


@only_django_redis
def test_django_redis_locks(cache):
    rival = caches["peer"].lock("report")
    with cache.lock("report", timeout=1000):
        assert not rival.acquire(blocking=False)
    assert rival.acquire(blocking=False)


@only_django_redis
def test_django_redis_collections(cache):
    assert cache.sadd("tags", "a", "b", "a") == 2
    assert cache.smembers("tags") == {"a", "b"}
    assert cache.zadd("scores", {"ada": 2, "bob": 1}) == 2
    assert cache.zrange("scores", 0, -1, withscores=True) == [("bob", 1), ("ada", 2)]


@pytest.fixture(params=["", "app:"], ids=["no-prefix", "prefix"])
def flask_cache(request, cluster):
    """With a prefix it clears by KEYS and DEL, and without one by FLUSHDB."""
    config = {"CACHE_TYPE": "RedisCache", "CACHE_REDIS_URL": cluster.nodes[0].redis_url}
    app = flask.Flask(__name__)
    with app.app_context():
        yield flask_caching.Cache(app, config={**config, "CACHE_KEY_PREFIX": request.param})


def test_flask_views_and_memoized_functions(flask_cache):
    calls = []

    @flask_cache.memoize(1000)
    def square(number):
        calls.append(number)
        return number * number

    @flask.current_app.get("/<int:number>")
    @flask_cache.cached(1000)
    def page(number):
        return f"{square(number)} after {len(calls)}"

    browser = flask.current_app.test_client()
    assert [browser.get(path).text for path in ["/3", "/4", "/3"]] == ["9 after 1", "16 after 2", "9 after 1"]
    assert (square(3), calls) == (9, [3, 4])
    flask_cache.delete_memoized(square)
    assert (square(3), calls) == (9, [3, 4, 3])


def test_flask_many_keys_of_many_slots(flask_cache):
    assert flask_cache.set_many(VALUES, timeout=1000) == list(VALUES)
    assert flask_cache.get_dict(*VALUES) == VALUES
    assert not flask_cache.add("key:0", "another")
    assert flask_cache.cache.inc("visits", 2) == 2
    flask_cache.delete_many(*list(VALUES)[1:])
    assert flask_cache.get_many("key:0", "key:1") == [{"index": 0}, None]
    flask_cache.set_many(VALUES)
    assert flask_cache.clear()
    assert not any(flask_cache.get_many(*VALUES))
