# shellcheck shell=bash
# Sourced by the scripts that run a command as an ordinary user, in a mount namespace of their own.

# Make these folders readable. One that lies in a private folder, such as /root, is mounted in an empty copy
# of that, so nothing else in it is shown. The first argument is a scratch folder.
reveal() {
    local folder above number=0 scratch=$1
    shift
    for folder; do
        mkdir -p "$scratch/mounts/$((++number))"
        mount --bind "$folder" "$scratch/mounts/$number"
    done
    number=0
    for folder; do
        number=$((number + 1)) above=$folder
        while above=$(dirname "$above") && [[ $above != / ]]; do
            [[ ! -d $above || $(stat --format=%A "$above") == *[xt] ]] || mount -t tmpfs -o mode=755 none "$above"
        done
        mkdir -p "$folder"
        mount --bind "$scratch/mounts/$number" "$folder"
    done
}
