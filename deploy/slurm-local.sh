#!/usr/bin/env bash
# A one-node SLURM on loopback, for trying out and testing --scheduler deploy/slurm.toml. Debian, as root.
#
#   deploy/slurm-local.sh install          install the packages, if they are missing
#   deploy/slurm-local.sh start FOLDER     then: export SLURM_CONF=FOLDER/slurm.conf
#   deploy/slurm-local.sh stop FOLDER
#
# Everything is kept in FOLDER, so a SLURM or munge that the machine already runs is left alone.
set -euo pipefail
PATH=$PATH:/usr/sbin

install() {
    command -v slurmctld slurmd sbatch munged | wc -l | grep -qx 4 && return
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends slurm-wlm munge
}

configure() {
    local node ports
    node=$(hostname -s)
    ports=$(python3 -c 'import socket
free = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(each.getsockname()[1] for each in free))')
    cat <<CONF
ClusterName=local
SlurmctldHost=$node($address)
SlurmctldPort=${ports% *}
SlurmdPort=${ports#* }
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$folder/munge.socket
SlurmUser=root
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
ReturnToService=2
KillWait=5
# The node declares more cores and memory than it has, so that several jobs run at once on any machine.
SlurmdParameters=config_overrides
NodeName=$node NodeAddr=$address CPUs=8 RealMemory=32000
PartitionName=normal Nodes=ALL Default=YES MaxTime=INFINITE State=UP
CONF
}

start() {
    # With NoInAddrAny, the daemons listen on the address of the machine's name.
    address=$(python3 -c 'from socket import *; print(gethostbyname(gethostname()))')
    if [[ $address != 127.* ]]; then
        echo "$(hostname) is $address, and SLURM would listen there. Give it a loopback address in /etc/hosts." >&2
        exit 1
    fi
    mkdir -p "$folder"/{state,spool}
    chmod 755 "$folder"
    [[ -e $folder/munge.key ]] || (umask 077 && head -c 128 /dev/urandom >"$folder/munge.key")
    configure >"$SLURM_CONF"
    munged --key-file="$folder/munge.key" --socket="$folder/munge.socket" --pid-file="$folder/munged.pid" \
        --log-file="$folder/munged.log" --seed-file="$folder/munged.seed"
    setsid --fork slurmctld -D -c </dev/null >"$folder/slurmctld.log" 2>&1
    setsid --fork slurmd -D -c </dev/null >"$folder/slurmd.log" 2>&1
    for _ in {1..60}; do
        sleep 0.5
        [[ $(sinfo --noheader --format=%t 2>/dev/null) == idle ]] && return
    done
    tail "$folder"/*.log >&2
    stop
    exit 1
}

stop() {
    local daemon pid
    [[ -e $SLURM_CONF ]] && timeout 5 scancel --partition=normal 2>/dev/null || true
    for daemon in slurmd slurmctld munged; do
        pid=$(cat "$folder/$daemon.pid" 2>/dev/null) || continue
        # A stale file may name somebody else's process.
        [[ $(cat "/proc/$pid/comm" 2>/dev/null) == "$daemon" ]] || continue
        kill "$pid"
        timeout 20 tail --pid="$pid" --sleep-interval=0.1 -f /dev/null || true
    done
}

case "${1:-} $#" in
    "install 1") install ;;
    "start 2" | "stop 2")
        folder=$(realpath --canonicalize-missing "$2")
        export SLURM_CONF=$folder/slurm.conf
        "$1"
        ;;
    *) sed -n '2,8s/^# \?//p' "$0" >&2 && exit 2 ;;
esac
