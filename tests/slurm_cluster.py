"""A private SLURM in namespaces of its own: nothing in it can reach beyond this machine.

Each node has its own host name, processes, shared memory and mount of the shared folder, and so
its own cache of it.
"""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from support import wait_for

# How a node mounts the shared folder, and the programs for it.
_MOUNTS = {
    "local": ("mount --bind disk shared", ()),
    "gluster": ("glusterfs -s head --volfile-id shared $PWD/shared", ("glusterd", "glusterfs")),
    "node-local locks": ("bindfs -o direct_io disk shared", ("bindfs",)),
}
_PROGRAMS = ("slurmctld", "slurmd", "munged", "mungekey", "sbatch", "unshare", "nsenter", "ip")
_CONFIGURATION = """
ClusterName=test
SlurmctldHost=head
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
TmpFS={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
ReturnToService=2
NodeName=n1 Port=6821 CPUs=8 RealMemory=100000
NodeName=n2 Port=6822 CPUs=8 RealMemory=100000
PartitionName=p Nodes=n1,n2 Default=YES State=UP
"""
_HEAD = """
hostname head
printf '127.0.0.1 localhost\\n127.0.1.1 head\\n127.0.1.2 n1\\n127.0.1.3 n2\\n' >hosts
mount --bind hosts /etc/hosts
ip link set lo up
ip addr add 127.0.0.2/8 dev lo
ip link add fabric type veth peer name far
ip addr add 10.0.0.1/24 dev fabric
ip link set fabric up
ip link set far up
mungekey -c -k munge.key
munged -F --socket=$PWD/munge.socket --{key-file=$PWD/munge.key,pid-file=$PWD/munge.pid} \
    --seed-file=$PWD/munge.seed &
until [ -e munge.socket ]; do sleep 0.05; done
slurmctld -D &
"""
_GLUSTER = """
for place in /var/lib/glusterd /var/log/glusterfs /run disk; do
    mount -t tmpfs tmpfs $place
done
glusterd
gluster --mode=script volume create shared head:$PWD/disk/brick force
gluster --mode=script volume start shared
"""
_NODE = """
hostname {name}
mount -t tmpfs tmpfs /dev/shm
mount -t sysfs sysfs sys
for part in class/net devices/virtual/net; do mount --bind sys/$part /sys/$part; done
mkdir -p spool-{name}
{mount}
until ls shared; do sleep 0.1; done
[ {name} = login ] || slurmd -D -N {name} &
"""
# The wheels' MPICH finds no other way from one of these nodes to the next.
_FABRIC = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "fabric"}


def why_unavailable(file_system="local"):
    needed = _PROGRAMS + _MOUNTS[file_system][1]
    if missing := [name for name in needed if not shutil.which(name)]:
        return f"needs {', '.join(missing)}; docs/development.md names the packages"
    if os.geteuid() or subprocess.run(["unshare", "-nmpf", "true"], check=False).returncode:
        return "needs root, and private namespaces"
    if file_system != "local" and not Path("/dev/fuse").exists():
        return "needs /dev/fuse"
    return None


class Cluster:
    """Nodes n1 and n2, and a login node. Commands start in the shared folder's `here`."""

    def __init__(self, folder, file_system):
        self._folder, self._file_system, self._machines = folder, file_system, {}
        self._environment = os.environ | _FABRIC | {"SLURM_CONF": str(folder / "slurm.conf")}
        self.here = folder / "shared"

    def __call__(self, *command, on="login", **variables):
        """Run a command, and return all that it printed."""
        return self.start(*command, on=on, **variables).communicate(timeout=600)[0]

    def start(self, *command, on="login", output=subprocess.PIPE, **variables):
        return subprocess.Popen(
            [*self._enter(on), "env", "-C", self.here, *map(str, command)],
            env=self._environment | {name: str(value) for name, value in variables.items()},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def path(self, name=""):
        """A shared file, as the login node sees it."""
        return Path(f"/proc/{self._machines['login'][1]}/root{self.here}", name)

    def move_to(self, name):
        self.here = self._folder / "shared" / name
        self.path().mkdir()

    def boot(self, name):
        if name == "head":
            command, script = ["unshare", "-n"], _HEAD + _GLUSTER * (self._file_system == "gluster")
        else:
            command = [*self._enter("head"), "unshare", "-i"]
            script = _NODE.format(name=name, mount=_MOUNTS[self._file_system][0])
        ready, log = self._folder / f"{name}.ready", self._folder / f"{name}.log"
        ready.unlink(missing_ok=True)
        script = f"cd {self._folder}\n{script}\ntouch {ready}\nsleep inf & wait $!"
        command += ["-m", "-u", "-p", "-f", "--kill-child", "--mount-proc", "bash", "-ec", script]
        with log.open("a") as file:
            process = subprocess.Popen(command, env=self._environment, stdout=file, stderr=file)
        self._machines[name] = process, None
        wait_for(lambda: ready.exists() or process.poll() is not None, 60)
        assert ready.exists(), log.read_text()
        self._machines[name] = process, family(process.pid)[1 if name == "head" else 2]

    def crash(self, name):
        """The node is lost, its file system's client too. SLURM is told, and it boots again."""
        self.halt(name)
        self("scontrol", "update", f"nodename={name}", "state=down", "reason=lost")
        self.boot(name)
        self("scontrol", "update", f"nodename={name}", "state=resume")

    def halt(self, name):
        process, first = self._machines.pop(name)
        with suppress(ProcessLookupError):
            os.kill(first or process.pid, signal.SIGKILL)
        process.wait(60)

    def processes(self):
        return [pid for node in ("n1", "n2") for pid in family(self._machines[node][1])]

    def wait_until_idle(self, timeout=240):
        def idle():
            time.sleep(0.3)
            return not self("squeue", "-h").strip()

        wait_for(idle, timeout)

    def _enter(self, name):
        return ["nsenter", "-t", str(self._machines[name][1]), "-n", "-m", "-u", "-i", "-p"]


def family(pid):
    """A process, then its descendants."""
    children = []
    with suppress(OSError):
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            children += listing.read_text().split()
    return [pid, *(member for child in children for member in family(int(child)))]


@contextmanager
def private_cluster(file_system="local"):
    with tempfile.TemporaryDirectory(prefix="slurm") as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(_CONFIGURATION.format(folder=folder))
        for part in ("disk", "shared", "sys"):
            (folder / part).mkdir()
        cluster = Cluster(folder, file_system)
        try:
            for machine in ("head", "login", "n1", "n2"):
                cluster.boot(machine)
            wait_for(lambda: cluster("sinfo", "-h", "-o", "%t %D").strip() == "idle 2", 60)
            yield cluster
        finally:
            for machine in reversed(list(cluster._machines)):
                cluster.halt(machine)
