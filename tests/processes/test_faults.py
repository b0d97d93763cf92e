from tests.rig import faults


def test_nothing_is_lost_or_repeated_through_one_fault_of_each_kind(tmp_path, needs):
    needs("redis-server")
    assert faults.run(tmp_path, len(faults.FAULTS), seed=0, system_redis=True)["alerts"] > 10
