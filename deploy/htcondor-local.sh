#!/usr/bin/env bash
# An HTCondor pool with LIGO's submit rules, for trying out and testing --scheduler. Debian, as root.
#
#   deploy/htcondor-local.sh install FOLDER          unpack Debian 13's HTCondor into FOLDER
#   deploy/htcondor-local.sh run FOLDER COMMAND...   start the pool, run COMMAND in it, and stop the pool
#
# COMMAND runs as an ordinary user with an empty home, who can read this folder and the python3 on the PATH.
# The pool has two machines: shared.test mounts that home, and bare.test does not. A firewall drops
# connections to the ports 21000 to 21099. The user, the mounts and the network, which has only loopback,
# exist in private namespaces, so the machine's own are not changed.
set -euo pipefail
PATH=$PATH:/usr/sbin
user=einstein id=54321

install() {
    local mirror libraries options file
    if ! dpkg --status patchelf nftables iproute2 >/dev/null 2>&1 || [[ -z $(debian_mirror) ]]; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends patchelf nftables iproute2
    fi
    [[ -e $programs/installed ]] && return
    # Debian 12 has no HTCondor. So Debian 13's is unpacked, with all its libraries, by an apt of its own.
    mirror=$(debian_mirror)
    mkdir -p "$programs"/apt/{lists,archives}/partial
    cd "$programs"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main" >apt/sources.list
    : >apt/status
    options=(-qq -o Dir::Etc::SourceList="$PWD/apt/sources.list" -o Dir::Etc::SourceParts=- -o Dir::Cache="$PWD/apt"
        -o Dir::State::Lists="$PWD/apt/lists" -o Dir::State::status="$PWD/apt/status")
    apt-get "${options[@]}" update
    apt-get "${options[@]}" install -y --download-only --no-install-recommends condor
    for file in apt/archives/*.deb; do dpkg -x "$file" .; done
    libraries=$PWD/usr/lib/$(uname -m)-linux-gnu
    mkdir -p bin
    for file in usr/{bin,sbin,libexec/condor}/condor_*; do
        ln -sf "../$file" bin
        [[ -f $file && ! -L $file ]] && patchelf --print-interpreter "$file" >/dev/null 2>&1 || continue
        patchelf --set-interpreter "$libraries/$(basename "$(patchelf --print-interpreter "$file")")" "$file"
        patchelf --force-rpath --set-rpath "$libraries:$PWD/usr/lib:$PWD/usr/lib/condor" "$file"
    done
    rm -r apt
    touch installed
}

debian_mirror() {
    apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p
}

# Arguments: the machine's name, its daemons, and whether it mounts the home.
configure() {
    mkdir -p "$pool/$1"/{log,spool,execute,lock}
    cat >"$pool/$1/config" <<CONF
RELEASE_DIR = $programs/usr
LIBEXEC = $programs/usr/libexec/condor
LOCAL_DIR = $pool/$1
LOCK = $pool/$1/lock
RUN = $pool/$1/lock
PROCD_ADDRESS = $pool/$1/lock/procd
LOCAL_CONFIG_DIR =
REQUIRE_LOCAL_CONFIG_FILE = False
DAEMON_LIST = MASTER $2
NETWORK_HOSTNAME = $1
UID_DOMAIN = test

CONDOR_HOST = 127.0.0.1
NETWORK_INTERFACE = 127.0.0.1
BIND_ALL_INTERFACES = False
ENABLE_IPV6 = False
USE_SHARED_PORT = False
CONDOR_DEVELOPERS = NONE
CONDOR_DEVELOPERS_COLLECTOR = NONE
MAIL = /bin/true
SEC_DEFAULT_AUTHENTICATION = REQUIRED
SEC_DEFAULT_AUTHENTICATION_METHODS = FS
# The two machines have one address, and their daemons would take each other for relatives.
SEC_USE_FAMILY_SESSION = False
$(printf 'ALLOW_%s = 127.0.0.1\n' READ WRITE DAEMON NEGOTIATOR ADMINISTRATOR)

BASE_CGROUP =
RUNBENCHMARKS = False
ENABLE_URL_TRANSFERS = False
JAVA =
DOCKER =
SINGULARITY =
NEGOTIATOR_PRE_JOB_RANK = 0
NEGOTIATOR_INTERVAL = 1
NEGOTIATOR_CYCLE_DELAY = 1
NEGOTIATOR_MIN_INTERVAL = 1
SCHEDD_MIN_INTERVAL = 1
UPDATE_INTERVAL = 2
CLAIM_WORKLIFE = 0

# The machines declare more than they have, so that several jobs run at once anywhere.
NUM_CPUS = 4
MEMORY = 16000
EPNFS = $3
STARTD_ATTRS = EPNFS

SUBMIT_ALLOW_GETENV = False
SUBMIT_REQUEST_MISSING_UNITS = error
SUBMIT_REQUIREMENT_NAMES = Tag
SUBMIT_REQUIREMENT_Tag = AcctGroup =!= undefined
SUBMIT_REQUIREMENT_Tag_REASON = "A job needs an accounting_group."
CONF
}

run() {
    pool=$(mktemp -d /tmp/htcondor.XXXXXX)
    trap 'rm -rf --one-file-system "$pool"' EXIT
    unshare --mount --net "$BASH" "$0" inside "$programs" "$pool" "$@"
}

stop() {
    kill -QUIT "${masters[@]}"
    wait "${masters[@]}"
}

inside() {
    local file folders as_user=(setpriv --reuid=$id --regid=$id --clear-groups)
    pool=$1 && shift
    umask 022
    chmod 755 "$pool"
    ip link set lo up
    nft 'add table ip pool; add chain ip pool input { type filter hook input priority 0; }
        add rule ip pool input tcp dport 21000-21099 drop'
    cp /etc/{passwd,group,hosts} "$pool"
    echo "$user:x:$id:$id::$pool/home:/bin/bash" >>"$pool/passwd"
    echo "$user:x:$id:" >>"$pool/group"
    printf '127.0.0.1 %s\n' shared.test bare.test "$(hostname)" localhost >"$pool/hosts"
    for file in passwd group hosts; do mount --bind "$pool/$file" "/etc/$file"; done
    mapfile -t folders < <(python3 -c 'import sys; print(sys.base_prefix, sys.prefix, sep="\n")')
    source "$(dirname "$0")/reveal.sh"
    reveal "$pool" "$programs" "$PWD" "${folders[@]}"
    cd "$PWD"

    configure shared.test "COLLECTOR NEGOTIATOR SCHEDD STARTD" True
    configure bare.test STARTD False
    mkdir -p "$pool"/{home,tmp}
    chown -R $id:$id "$pool"/{home,tmp,*.test}
    export HOME=$pool/home USER=$user LOGNAME=$user PATH=$programs/bin:$PATH CONDOR_CONFIG=$pool/shared.test/config
    "${as_user[@]}" condor_master -f </dev/null &
    masters=($!)
    CONDOR_CONFIG=$pool/bare.test/config unshare --mount \
        sh -c 'mount -t tmpfs -o ro none "$HOME" && exec "$@"' sh "${as_user[@]}" condor_master -f </dev/null &
    masters+=($!)
    trap stop EXIT
    for _ in {1..60}; do
        sleep 0.5
        if [[ $("${as_user[@]}" condor_status -af Machine 2>/dev/null | wc -l) == 2 ]]; then
            TMPDIR=$pool/tmp "${as_user[@]}" "$@"
            return
        fi
    done
    tail -n 4 "$pool"/*.test/log/*Log >&2
    exit 1
}

case "${1:-} $(($# > 3 ? 3 : $#))" in
    "install 2" | "run 3" | "inside 3")
        programs=$(realpath --canonicalize-missing "$2")
        "$1" "${@:3}"
        ;;
    *) sed -n '2,10s/^# \?//p' "$0" >&2 && exit 2 ;;
esac
