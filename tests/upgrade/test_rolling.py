"""Released nodes are replaced one at a time, under writes through every node, and nothing is lost."""

import pytest

from servers import Cluster, wait_until


def hand_leadership_to(upgrade, node, new):
    """Restarts any other leader. There is one only if an election happened to fall within the test."""

    def leads():
        leader = upgrade.leader()
        if leader is not node:
            upgrade.restart(leader, program=new)
        return leader is node

    wait_until(f"{node.name} is the Raft leader", leads)


@pytest.mark.parametrize("leader_first", [True, False], ids=["leader_first", "leader_last"])
@pytest.mark.parametrize(
    ("halt", "flags"), [(Cluster.stop, []), (Cluster.kill, ["--ack=sync"])], ids=["stopped_async", "killed_sync"]
)
def test_a_rolling_upgrade_loses_nothing(start_cluster, new, halt, flags, leader_first):
    upgrade = start_cluster(*flags)
    with upgrade.writing() as loads:
        waiting = list(upgrade.nodes)
        while waiting:
            if len(waiting) == 1 and not leader_first:
                hand_leadership_to(upgrade, waiting[0], new)
            leader = upgrade.leader()
            node = next((node for node in waiting if (node is leader) == leader_first), waiting[0])
            waiting.remove(node)
            print(f"{node.name} is replaced while {leader.name} leads")

            halt(upgrade.cluster, node)
            for other in upgrade.cluster.running:
                loads[other.name].await_progress()
            upgrade.start(node, program=new)
            upgrade.dataset.add_values(node, node.name)
            upgrade.check_with(loads)
    for node in upgrade.nodes:
        loads.audit(node)
    upgrade.check_copies()
    if halt is Cluster.stop:
        errors = {outcome.error for load in loads.values() for outcome in load.failures if not outcome.disconnected}
        assert errors == set(), "a graceful stop may only break the connections to that node"
