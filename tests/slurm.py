"""A SLURM cluster of one node, which listens on loopback alone and lives in a scratch folder."""

import getpass
import os
import secrets
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

SEARCHED = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
PROGRAMS = {name: shutil.which(name, path=SEARCHED) for name in ("munged", "slurmctld", "slurmd", "srun")}
CPUS = 3
CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
CredType=cred/munge
SlurmUser={user}
SlurmdUser={user}
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs={cpus} RealMemory=8000 State=UNKNOWN
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.1)
    return found


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


def jobs(state="PENDING,RUNNING,COMPLETING"):
    return ask("squeue", "--noheader", "--format=%i", f"--states={state}")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def cluster(folder):
    """Run the daemons. SLURM_CONF must name slurm.conf in this folder."""
    settings = {"host": socket.gethostname().split(".")[0], "user": getpass.getuser(), "cpus": CPUS}
    text = CONFIGURATION.format(folder=folder, ports=[free_port(), free_port()], **settings)
    (folder / "slurm.conf").write_text(text)
    (folder / "key").touch(0o600)
    (folder / "key").write_bytes(secrets.token_bytes(128))
    for name in "state", "spool":
        (folder / name).mkdir()
    files = [f"--{name}-file={folder / name}" for name in ("key", "pid", "seed", "log")]

    with ExitStack() as stack:
        log = stack.enter_context((folder / "daemons.log").open("w"))

        def start(program, *arguments):
            daemon = subprocess.Popen([PROGRAMS[program], *arguments], stdout=log, stderr=log)
            stack.enter_context(daemon)
            stack.callback(daemon.terminate)

        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_until(lambda: ask("sinfo", "--noheader", "--format=%T") == ["idle"])
        yield
