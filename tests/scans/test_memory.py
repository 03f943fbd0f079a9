"""The memory that a job may use, read from control groups that are laid out in a folder."""

import os

import psutil
import pytest
from pytest import approx

from spinkernel.scans import memory

JOB = "system.slice/slurmstepd.scope/job_42"
OLD_JOB = "memory/slurm/uid_7/job_42"
GB = 10**9


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lay out files on a machine with 100 GB free, and give the GB that are then available."""
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "environ", {})
    free = psutil.virtual_memory()._replace(available=100 * GB)
    used = psutil.Process().memory_info()._replace(rss=GB // 10)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: free)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: used)

    def available(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return memory.available_bytes() / GB

    return available


STEP = {"membership": f"0::/{JOB}/step_0/task_0", f"{JOB}/step_0/task_0/memory.max": "max"}


@pytest.mark.parametrize(
    ("files", "left"),
    [
        ({}, 100),
        (STEP, 100),
        (STEP | {f"{JOB}/memory.max": GB}, 0.9),
        (STEP | {f"{JOB}/memory.max": 3 * GB, f"{JOB}/step_0/memory.high": 2 * GB}, 1.9),
        (STEP | {f"{JOB}3/memory.max": GB}, 100),  # another job's
        (  # other tasks of the job hold memory too, but cached files are given back
            STEP
            | {f"{JOB}/memory.max": 5 * GB}
            | {f"{JOB}/memory.stat": f"anon {2 * GB}\nfile {3 * GB}\nshmem {GB}"},
            2,
        ),
        (
            {
                "membership": "5:cpu,cpuacct:/\n4:memory:/slurm/uid_7/job_42/step_0\n0::/",
                f"{OLD_JOB}/step_0/memory.limit_in_bytes": 2**63 - 4096,
                f"{OLD_JOB}/memory.limit_in_bytes": 4 * GB,
                f"{OLD_JOB}/memory.stat": f"rss 0\ntotal_cache {GB}\ntotal_rss {GB}",
            },
            3,
        ),
        # A container sees its own group as the root, whatever the host calls it.
        ({"membership": "4:memory:/docker/1f", "memory/memory.limit_in_bytes": 2 * GB}, 1.9),
        ({"membership": "0::/", "memory.max": GB // 20}, 0),
    ],
)
def test_the_tightest_limit_of_a_group_or_its_parents_holds(machine, files, left):
    assert machine(files) == approx(left)


def test_a_slurm_job_without_control_groups_keeps_to_what_it_asked_for(machine):
    os.environ |= {"SLURM_MEM_PER_CPU": "512", "SLURM_CPUS_ON_NODE": "4"}
    assert machine({}) == 100  # a login node
    os.environ["SLURMD_NODENAME"] = "node1"
    assert machine({}) == approx(2**31 / GB - 0.1)
    os.environ["SLURM_MEM_PER_NODE"] = "1024"
    assert machine({}) == approx(2**30 / GB - 0.1)
    assert not memory.fits(2 * GB)
