"""The cluster's feature level rises once every member can speak it. Until then, an upgrade can be rolled back."""

import hashlib
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
import redis

from servers import Cluster, Node, run, wait_until
from upgrade import Upgrade

SILENT, RELEASED_LEVEL, NEW_LEVEL = 0, 1, 2
RELEASED_FILE_FORMAT = 1
# A level that is due rises within seconds, so one that must not rise is watched for this long.
WATCH_S = 10


def levels(upgrade: Upgrade, new: Path, node: Node) -> tuple[int, dict[str, int]]:
    """Returns the cluster's level and each member's, as a new node tells them to the new cachectl."""
    status = replace(upgrade.cluster, bin_dir=new, nodes=[node]).report("status")
    return status["feature_level"], {member["name"]: member["feature_level"] for member in status["nodes"]}


def await_levels(upgrade: Upgrade, new: Path, of_cluster: int, of_nodes: list[int]) -> None:
    """Waits until every new node reports these levels."""
    by_name = {node.name: level for node, level in zip(upgrade.nodes, of_nodes, strict=True)}
    for node in upgrade.nodes:
        if by_name[node.name] == NEW_LEVEL:
            wait_until(
                f"{node.name} reports level {of_cluster}, and {by_name}",
                lambda node=node: levels(upgrade, new, node) == (of_cluster, by_name),
            )


def assert_level_stays(upgrade: Upgrade, new: Path, new_nodes: list[Node]) -> None:
    end = time.monotonic() + WATCH_S

    def has_stayed() -> bool:
        assert [levels(upgrade, new, node)[0] for node in new_nodes] == [RELEASED_LEVEL] * len(new_nodes)
        return time.monotonic() > end

    wait_until("the level has been watched for long enough", has_stayed)
    assert upgraded_events(upgrade, new, new_nodes[0]) == 0


def upgraded_events(upgrade: Upgrade, new: Path, node: Node) -> int:
    events = replace(upgrade.cluster, bin_dir=new, nodes=[node]).report("events")["events"]
    return sum(event["kind"] == "upgraded" for event in events)


def key_files(upgrade: Upgrade, node: Node) -> list[Path]:
    directory = upgrade.cluster.data_dir(node) / "keys"
    files = [*directory.glob("*.snapshot"), *directory.glob("*.log")]
    assert files, f"{directory} has no snapshot and no log"
    return files


def file_formats(upgrade: Upgrade, node: Node) -> set[int]:
    """The header of each file starts with eight bytes that name its kind, and then has the format."""
    return {struct.unpack_from("<8xQ", file.read_bytes())[0] for file in key_files(upgrade, node)}


def directory_contents(upgrade: Upgrade, node: Node) -> dict[Path, str | None]:
    """Returns every path, with a digest of each file of keys. Merely opening `control.redb` may change its bytes."""
    paths = dict.fromkeys(upgrade.cluster.data_dir(node).rglob("*"))
    return paths | {file: hashlib.sha256(file.read_bytes()).hexdigest() for file in key_files(upgrade, node)}


def test_the_level_rises_by_itself_when_the_last_node_is_replaced(start_cluster, new):
    upgrade = start_cluster()
    first, second, last = upgrade.nodes
    upgrade.restart(first, program=new)
    await_levels(upgrade, new, RELEASED_LEVEL, [NEW_LEVEL, RELEASED_LEVEL, RELEASED_LEVEL])
    upgrade.restart(second, program=new)
    await_levels(upgrade, new, RELEASED_LEVEL, [NEW_LEVEL, NEW_LEVEL, RELEASED_LEVEL])
    assert_level_stays(upgrade, new, [first, second])

    upgrade.restart(last, program=new)
    await_levels(upgrade, new, NEW_LEVEL, [NEW_LEVEL] * 3)
    assert upgraded_events(upgrade, new, first) == 1
    upgrade.check()

    upgrade.restart(*upgrade.nodes, program=new)
    assert [levels(upgrade, new, node)[0] for node in upgrade.nodes] == [NEW_LEVEL] * 3
    assert upgraded_events(upgrade, new, first) == 1
    upgrade.check()


@pytest.mark.parametrize("halt", [Cluster.stop, Cluster.kill], ids=["stopped", "killed"])
def test_a_released_member_that_is_down_holds_the_level_until_it_is_removed(start_cluster, new, halt):
    upgrade = start_cluster("--ack=sync")
    *replaced, absent = upgrade.nodes
    for node in replaced:
        upgrade.restart(node, program=new)
    halt(upgrade.cluster, absent)
    upgrade.cluster.await_settled()
    await_levels(upgrade, new, RELEASED_LEVEL, [NEW_LEVEL, NEW_LEVEL, SILENT])
    assert_level_stays(upgrade, new, replaced)

    upgrade.nodes.remove(absent)
    upgrade.cluster.report("node", "remove", absent.name)
    await_levels(upgrade, new, NEW_LEVEL, [NEW_LEVEL] * 2)
    assert upgraded_events(upgrade, new, replaced[0]) == 1
    upgrade.check()


def test_whole_databases_and_streams_wait_for_the_upgrade_and_a_blocked_client_does_not(start_cluster, new):
    upgrade = start_cluster()
    first, *others = upgrade.nodes
    upgrade.restart(first, program=new)
    client = redis.Redis(port=first.redis_port, socket_timeout=60)
    for command in ["SELECT 20", "XADD stream * field value", "EVAL redis.call('select',20) 0"]:
        with pytest.raises(redis.ResponseError, match="finish the upgrade"):
            client.execute_command(*command.split())

    for node in upgrade.nodes:
        queue = b"%s:queue" % upgrade.cluster.tags_led_by(node, 1)[0]
        with ThreadPoolExecutor() as pool:
            job = pool.submit(client.blpop, queue, 30)
            wait_until("the client is blocked", lambda: client.info("clients")["blocked_clients"] == 1)
            client.rpush(queue, "job")
            assert job.result() == (queue, b"job")

    for node in others:
        upgrade.restart(node, program=new)
    await_levels(upgrade, new, NEW_LEVEL, [NEW_LEVEL] * 3)
    with redis.Redis(port=first.redis_port, db=20) as whole:
        assert whole.xadd("stream", {"field": "value"}, id="1-1") == b"1-1"


def test_a_cluster_that_the_new_program_founds_starts_at_the_new_level(start_cluster, new):
    upgrade = start_cluster(program=new)
    await_levels(upgrade, new, NEW_LEVEL, [NEW_LEVEL] * 3)
    assert upgraded_events(upgrade, new, upgrade.nodes[0]) == 0, "the level had to rise, so it started lower"


def test_nodes_are_rolled_back_one_at_a_time_under_writes(start_cluster, released, new):
    upgrade = start_cluster()
    replaced = upgrade.nodes[:2]
    with upgrade.writing() as loads:
        for node in replaced:
            upgrade.restart(node, program=new)
            upgrade.dataset.add_values(node, node.name)
        await_levels(upgrade, new, RELEASED_LEVEL, [NEW_LEVEL, NEW_LEVEL, RELEASED_LEVEL])
        for node in replaced:
            upgrade.cluster.stop(node)
            assert file_formats(upgrade, node) == {RELEASED_FILE_FORMAT}
            upgrade.start(node, program=released)
            upgrade.check_with(loads)
    upgrade.check_copies()


@pytest.mark.parametrize(
    ("halt", "flags"), [(Cluster.stop, []), (Cluster.kill, ["--fsync=always"])], ids=["stopped", "killed"]
)
def test_the_released_program_reads_what_the_new_one_wrote_at_the_old_level(start_cluster, released, new, halt, flags):
    """Every node halts, so a slot that only the two replaced nodes hold has to come from the new program's files."""
    upgrade = start_cluster(*flags)
    replaced = upgrade.nodes[:2]
    for node in replaced:
        upgrade.restart(node, program=new)
    upgrade.dataset.add_values(replaced[0], "new-snapshot")
    assert upgrade.cluster.report("exec", "SAVE") == {"result": "OK"}
    upgrade.dataset.add_values(replaced[1], "new-log")
    await_levels(upgrade, new, RELEASED_LEVEL, [NEW_LEVEL, NEW_LEVEL, RELEASED_LEVEL])
    upgrade.check_copies()

    halt(upgrade.cluster, *upgrade.nodes)
    assert [file_formats(upgrade, node) for node in replaced] == [{RELEASED_FILE_FORMAT}] * 2
    upgrade.start(*upgrade.nodes, program=released)
    upgrade.check()
    upgrade.check_copies()


@pytest.fixture(params=["upgraded", "founded"])
def at_new_level(request, start_cluster, released, new):
    upgrade = start_cluster(program=released if request.param == "upgraded" else new)
    if request.param == "upgraded":
        for node in upgrade.nodes:
            upgrade.restart(node, program=new)
    await_levels(upgrade, new, NEW_LEVEL, [NEW_LEVEL] * 3)
    return upgrade


def test_the_released_program_refuses_a_directory_of_the_new_level_and_leaves_it_intact(at_new_level, released, new):
    upgrade = at_new_level
    # Every node stops, so the keys can come back from nowhere but these directories.
    upgrade.cluster.stop(*upgrade.nodes)
    for node in upgrade.nodes:
        before = directory_contents(upgrade, node)
        refusal = run(*upgrade.cluster.node_command(replace(node, bin_dir=released)))
        assert refusal.returncode > 0, refusal
        assert b"from a later release" in refusal.stderr, refusal
        assert directory_contents(upgrade, node) == before
    upgrade.start(*upgrade.nodes, program=new)
    upgrade.check()
    upgrade.check_copies()


def test_a_released_node_cannot_join_at_the_new_level_and_says_why(at_new_level, released, new):
    upgrade = at_new_level
    (outsider,) = upgrade.cluster.add(1)
    outsider.bin_dir = released
    upgrade.cluster.start(outsider)

    def has_said_why():
        assert not outsider.is_ready(), "the released node has joined"
        return "peer protocol" in outsider.log.read_text()

    wait_until("the released node says why it cannot join", has_said_why)
    upgrade.cluster.kill(outsider)
    upgrade.nodes.remove(outsider)
    await_levels(upgrade, new, NEW_LEVEL, [NEW_LEVEL] * 3)
    upgrade.check()
