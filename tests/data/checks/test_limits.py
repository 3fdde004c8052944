import subprocess
import sys

import pytest

from ivbma_jax.data.checks import limits
from ivbma_jax.errors import InputError


def tree(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root / "self", root


def test_a_limit_on_an_ancestor_counts_and_idle_cache_is_free(tmp_path):
    files = {"self": "0::/job/step\n", "job/step/memory.max": "max\n", "job/step/memory.current": "5\n"}
    files |= {
        "job/memory.max": "1000\n",
        "job/memory.current": "700\n",
        "job/memory.stat": "anon 1\ninactive_file 50\n",
    }
    assert limits.cgroup_headroom(*tree(tmp_path, files)) == [350]


def test_a_container_with_the_older_control_groups_sees_its_own_at_the_root(tmp_path):
    files = {"self": "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n"}
    files |= {"memory/memory.limit_in_bytes": "1000\n", "memory/memory.usage_in_bytes": "400\n"}
    assert limits.cgroup_headroom(*tree(tmp_path, files)) == [600]


def test_other_systems_have_no_control_groups(tmp_path):
    assert limits.cgroup_headroom(tmp_path / "absent", tmp_path) == []


def test_the_guard_obeys_the_container(monkeypatch):
    monkeypatch.setattr(limits, "cgroup_headroom", lambda *paths: [10**8])
    with pytest.raises(InputError, match=r"0\.1 GB is free"):
        limits.check_memory(10**6, 20)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("limit", "use"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_guard_obeys_ulimit(limit, use):
    program = f"""
import psutil, resource
from ivbma_jax.data.checks.limits import available_memory
taken = psutil.Process().memory_info().{use}
resource.setrlimit(resource.{limit}, (taken + 10**8, resource.getrlimit(resource.{limit})[1]))
print(available_memory())
"""
    available = int(subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout)
    assert 0.9e8 < available <= 1e8
