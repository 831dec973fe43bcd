"""django-cacheops, whose scripts find the queries that a write makes stale."""

import json

from programs import python


def test_a_write_through_one_node_invalidates_queries_cached_through_another(database, programs):
    def write(action):
        programs.run(python("cacheops_site", action), database.producer_url)

    def read():
        return json.loads(programs.run(python("cacheops_site", "read"), database.worker_url))

    write("create")
    answers = {"ada": "", "bob": "", "editors": ["ada"]}
    assert read() == {**answers, "queries": 3}
    assert read() == {**answers, "queries": 0}

    # Ada's own query stays cached through both writes.
    write("change_bobs_email")
    answers["bob"] = "bob@example.com"
    assert read() == {**answers, "queries": 2}
    write("make_bob_an_editor")
    answers["editors"] = ["ada", "bob"]
    assert read() == {**answers, "queries": 1}

    write("invalidate_users")
    assert read() == {**answers, "queries": 3}
