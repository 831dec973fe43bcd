"""A cluster changes its shape under load from stock clients, which are acknowledged `async`, the default."""

from load import audited_load
from servers import wait_until

FLAGS = ["--max-memory=256mb"]


def errors(loads):
    return {(name, outcome.error) for name, load in loads.items() for outcome in load.failures}


def errors_other_than_disconnections(loads):
    return {
        (name, outcome.error) for name, load in loads.items() for outcome in load.failures if not outcome.disconnected
    }


def settle(cluster, loads):
    cluster.await_settled()
    loads.await_progress()


def test_growing_from_three_nodes_to_six_and_shrinking_back(own_cluster):
    with own_cluster(3, *FLAGS) as cluster, audited_load(cluster) as loads:
        added = cluster.add(3)
        cluster.start(*added)
        settle(cluster, loads)
        assert all(node["primary_slots"] > 0 for node in cluster.report("status")["nodes"])
        assert errors(loads) == set()

        cluster.stop(*added)
        settle(cluster, loads)
    assert errors_other_than_disconnections(loads) == set()
    assert all(loads[node.name].failures == [] for node in cluster.running), "their own nodes never stopped"


def test_a_rolling_restart(own_cluster):
    with own_cluster(3, *FLAGS) as cluster, audited_load(cluster) as loads:
        for node in cluster.nodes:
            assert loads[node.name].failures == [], "its own node has not stopped yet"
            cluster.stop(node)
            cluster.start(node)
            # As an orchestrator does, this goes by readiness alone, and not by whether slots are back in place.
            wait_until(f"{node.name} is ready", node.is_ready)
            loads.await_progress()
        settle(cluster, loads)
    assert errors_other_than_disconnections(loads) == set()
