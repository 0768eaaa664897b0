"""A private one-node SLURM, in a network namespace of its own."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from support import wait_for

_PROGRAMS = ("slurmctld", "slurmd", "munged", "mungekey", "sbatch", "unshare", "nsenter", "ip")
_CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
ReturnToService=2
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=100000
PartitionName=p Nodes=n1 Default=YES State=UP
"""


def why_unavailable():
    if missing := [name for name in _PROGRAMS if not shutil.which(name)]:
        return (
            f"needs {', '.join(missing)}: apt install slurmctld slurmd slurm-client munge iproute2"
        )
    if os.geteuid() or subprocess.run(["unshare", "-n", "true"], check=False).returncode:
        return "needs root, and a private network namespace"
    return None


@contextmanager
def private_cluster():
    """Yields a function that runs a command inside the cluster and returns its output."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        folder.chmod(0o755)
        host = socket.gethostname().partition(".")[0]
        (folder / "slurm.conf").write_text(_CONFIGURATION.format(host=host, folder=folder))
        environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
        log = stack.enter_context((folder / "daemons.log").open("w"))

        def daemon(*command):
            process = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
            stack.callback(process.wait)
            stack.callback(process.terminate)
            return process

        network = (
            "ip link set lo up && ip addr add 127.0.0.2/8 dev lo && touch $0 && exec sleep inf"
        )
        holder = daemon("unshare", "-n", "sh", "-c", network, folder / "up")
        wait_for((folder / "up").exists, 10)
        inside = ("nsenter", "-t", str(holder.pid), "-n")

        def call(*command, **variables):
            command = [*inside, *map(str, command)]
            done = subprocess.run(
                command, env=environment | variables, capture_output=True, text=True, check=False
            )
            return done.stdout + done.stderr

        call("mungekey", "-c", "-k", folder / "munge.key")
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        daemon(*inside, "munged", "-F", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists, 10)
        daemon(*inside, "slurmctld", "-D")
        daemon(*inside, "slurmd", "-D", "-N", "n1")
        wait_for(lambda: call("sinfo", "-h", "-o", "%t").strip() == "idle", 60)
        try:
            yield call
        finally:
            call("scancel", "--user=root")
            wait_for(lambda: not call("squeue", "-h").strip(), 60)
