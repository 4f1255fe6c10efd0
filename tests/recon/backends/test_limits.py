import pytest

from recon.backends.limits import machine_cores, machine_memory

HOSTS = {
    "version 2, nested": (
        "0::/slurm/job/step",
        {
            "slurm/memory.max": "max",
            "slurm/job/memory.max": 5000,
            "slurm/job/step/memory.max": 9000,
            "slurm/cpu.max": "50000 100000",
        },
    ),
    "version 2, in a container": ("0::/", {"memory.max": 5000, "cpu.max": "100000 100000"}),
    "version 1, nested": (
        "4:memory:/a/b\n3:cpu,cpuacct:/a",
        {
            "memory/a/memory.limit_in_bytes": 5000,
            "cpu,cpuacct/a/cpu.cfs_quota_us": 80000,
            "cpu,cpuacct/a/cpu.cfs_period_us": 100000,
        },
    ),
    "version 2, throttled": ("0::/", {"memory.max": 9000, "memory.high": 5000, "cpu.max": "100000 100000"}),
    "version 1, listed in another order": (
        "4:memory:/\n3:cpuacct,cpu:/a",
        {
            "memory/memory.limit_in_bytes": 5000,
            "cpu,cpuacct/a/cpu.cfs_quota_us": 80000,
            "cpu,cpuacct/a/cpu.cfs_period_us": 100000,
        },
    ),
    "version 1, in a container": (
        "4:memory:/docker/1f\n3:cpu:/docker/1f",
        {"memory/memory.limit_in_bytes": 5000, "cpu/cpu.cfs_quota_us": 1000, "cpu/cpu.cfs_period_us": 1000},
    ),
}


def host(root, groups, files):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


@pytest.mark.parametrize("name", HOSTS)
def test_the_tightest_control_group_counts(tmp_path, name):
    root = host(tmp_path, *HOSTS[name])
    assert (machine_memory(root), machine_cores(root)) == (5000, 1)


def test_no_limit_leaves_the_whole_machine(tmp_path):
    files = {"memory.max": "max", "cpu.max": "max 100000", "cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}
    root = host(tmp_path / "host", "0::/", files)
    assert (machine_memory(root), machine_cores(root)) == (machine_memory(tmp_path), machine_cores(tmp_path))
