#!/usr/bin/env bash
# A one-node SLURM on loopback, for trying out and testing --scheduler deploy/slurm.toml. Debian, as root.
#
#   deploy/slurm-local.sh install          install the packages, if they are missing
#   deploy/slurm-local.sh start FOLDER     then: export SLURM_CONF=FOLDER/slurm.conf
#   deploy/slurm-local.sh stop FOLDER
#   deploy/slurm-local.sh run COMMAND...   start two clusters, run the command as an ordinary user, and stop them
#
# Everything is kept in FOLDER, so a SLURM or munge that the machine already runs is left alone. The clusters of
# `run` are named local and other. They and their database have a network of their own, with only loopback.
set -euo pipefail
PATH=$PATH:/usr/sbin
cluster=local accounting=

install() {
    command -v slurmctld slurmd sbatch munged slurmdbd mariadbd ip | wc -l | grep -qx 7 && return
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        slurm-wlm munge slurmdbd mariadb-server-core iproute2
}

configure() {
    local node ports
    node=$(hostname -s)
    ports=$(python3 -c 'import socket
free = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(each.getsockname()[1] for each in free))')
    cat <<CONF
ClusterName=$cluster
SlurmctldHost=$node($address)
SlurmctldPort=${ports% *}
SlurmdPort=${ports#* }
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$munge/munge.socket
$accounting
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
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1
ReturnToService=2
KillWait=5
# The node declares more cores and memory than it has, so that several jobs run at once on any machine.
SlurmdParameters=config_overrides
NodeName=$node NodeAddr=$address CPUs=8 RealMemory=32000
PartitionName=normal Nodes=ALL Default=YES MaxTime=INFINITE State=UP
PartitionName=hidden Nodes=ALL Hidden=YES MaxTime=INFINITE State=UP
CONF
}

start_munge() {
    munge=$folder
    mkdir -p "$folder"
    chmod 755 "$folder"
    [[ -e $folder/munge.key ]] || (umask 077 && head -c 128 /dev/urandom >"$folder/munge.key")
    munged --key-file="$folder/munge.key" --socket="$folder/munge.socket" --pid-file="$folder/munged.pid" \
        --log-file="$folder/munged.log" --seed-file="$folder/munged.seed"
}

start() {
    # With NoInAddrAny, the daemons listen on the address of the machine's name.
    address=$(python3 -c 'from socket import *; print(gethostbyname(gethostname()))')
    if [[ $address != 127.* ]]; then
        echo "$(hostname) is $address, and SLURM would listen there. Give it a loopback address in /etc/hosts." >&2
        exit 1
    fi
    [[ $accounting ]] || start_munge
    mkdir -p "$folder"/{state,spool}
    configure >"$SLURM_CONF"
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
    [[ -e $SLURM_CONF ]] && timeout 5 sh -c 'scancel --partition=normal; scancel --partition=hidden' 2>/dev/null || true
    for daemon in slurmd slurmctld munged; do
        pid=$(cat "$folder/$daemon.pid" 2>/dev/null) || continue
        # A stale file may name somebody else's process.
        [[ $(cat "/proc/$pid/comm" 2>/dev/null) == "$daemon" ]] || continue
        kill "$pid"
        timeout 20 tail --pid="$pid" --sleep-interval=0.1 -f /dev/null || true
    done
}

# Arguments: the port for which to wait, and the command that opens it.
serve() {
    "${@:2}" </dev/null >"$folder/$2.log" 2>&1 &
    timeout 30 bash -c "until : </dev/tcp/127.0.0.1/$1; do sleep 0.1; done" 2>/dev/null && return
    tail "$folder/$2.log" >&2
    exit 1
}

# The option --clusters works only with the accounting database, which knows the address of each cluster.
start_accounting() {
    mkdir "$folder/database"
    serve 3306 mariadbd --no-defaults --user=root --datadir="$folder/database" --socket="$folder/database.socket" \
        --skip-grant-tables --innodb-flush-method=nosync
    (umask 077 && cat >"$folder/slurmdbd.conf") <<CONF
AuthInfo=socket=$munge/munge.socket
DbdHost=localhost
SlurmUser=root
PidFile=$folder/slurmdbd.pid
StorageType=accounting_storage/mysql
StorageHost=127.0.0.1
CONF
    SLURM_CONF=$folder/slurm.conf serve 6819 slurmdbd -D
    accounting=$'AccountingStorageType=accounting_storage/slurmdbd\n'"AccountingStoragePass=$munge/munge.socket"
}

# The daemons end with the namespace of their processes.
run() {
    scratch=$(mktemp -d /tmp/slurm.XXXXXX)
    trap 'rm -rf --one-file-system "$scratch"' EXIT
    unshare --mount --net --pid --kill-child --mount-proc "$BASH" "$0" inside "$scratch" "$@"
}

inside() {
    local scratch=$1 folders
    shift
    umask 022
    ip link set lo up
    # SLURM resolves no name on a machine whose only address is 127.0.0.1.
    ip address add 127.0.0.2/8 dev lo
    printf '127.0.0.1 %s\n' localhost "$(hostname)" "$(hostname -s)" >"$scratch/hosts"
    mount --bind "$scratch/hosts" /etc/hosts
    mapfile -t folders < <(python3 -c 'import sys; print(sys.base_prefix, sys.prefix, sep="\n")')
    source "$(dirname "$0")/reveal.sh"
    reveal "$scratch" "$PWD" "${folders[@]}"
    cd "$PWD"

    folder=$scratch
    start_munge
    start_accounting
    for cluster in other local; do
        folder=$scratch/$cluster
        export SLURM_CONF=$folder/slurm.conf
        start
    done
    command install --directory --owner=nobody "$scratch"/{home,tmp}
    HOME=$scratch/home TMPDIR=$scratch/tmp USER=nobody LOGNAME=nobody \
        setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"
}

case "${1:-} $#" in
    "install 1") install ;;
    "start 2" | "stop 2")
        folder=$(realpath --canonicalize-missing "$2")
        export SLURM_CONF=$folder/slurm.conf
        "$1"
        ;;
    "run "[2-9] | "run "?? | "inside "*) "$@" ;;
    *) sed -n '2,10s/^# \?//p' "$0" >&2 && exit 2 ;;
esac
