"""The new program starts on the directories of a released cluster that was halted as a whole."""

import pytest

from servers import Cluster


# A stop ends with a snapshot. After a kill, the new program has to read the released program's log too.
@pytest.mark.parametrize(
    ("halt", "flags"), [(Cluster.stop, []), (Cluster.kill, ["--fsync=always"])], ids=["stopped", "killed"]
)
def test_the_new_program_has_everything_also_after_another_restart(start_cluster, new, halt, flags):
    upgrade = start_cluster(*flags)
    upgrade.restart(*upgrade.nodes, program=new, halt=halt)
    upgrade.check()
    upgrade.check_copies()

    upgrade.dataset.add_values(upgrade.nodes[0], "upgraded")
    upgrade.restart(*upgrade.nodes, program=new, halt=halt)
    upgrade.check()
    upgrade.check_copies()
