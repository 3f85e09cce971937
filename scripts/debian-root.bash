# Shared by scripts/fresh-root and scripts/vm: a minimal Debian in a folder, and commands inside it.
# SUITE and MIRROR choose the release and its source.
: "${SUITE:=bookworm}"

# Usage: make_root FOLDER
make_root() {
    chmod 755 "$1"
    # Every mount is made in a namespace of its own, and goes with it.
    unshare --mount debootstrap --variant=minbase "$SUITE" "$1" ${MIRROR:+"$MIRROR"} >/dev/null
    mkdir "$1/host"
}

# Usage: copy_checkout FOLDER
copy_checkout() {
    # The test of upgrades takes an earlier release from the history.
    git clone --quiet --no-local --no-checkout . "$1"
    git -C "$1" reset --quiet
    git ls-files -z --cached --others --exclude-standard |
        tar --null --ignore-failed-read -cT - | tar -xC "$1"
}

# Usage: in_root FOLDER SCRIPT [ARGUMENT...]
in_root() {
    local root=$1 script=$2 name environment
    shift 2
    # Downloads take the host's way: its resolver, its trusted certificates, its proxy and index.
    cp --dereference --remove-destination /etc/resolv.conf /etc/hosts "$root/etc/"
    cp "${PIP_CERT:-/etc/ssl/certs/ca-certificates.crt}" "$root/etc/host-certificates.crt"
    environment=(HOME=/root PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8 CI=true
        PIP_CERT=/etc/host-certificates.crt)
    for name in http_proxy https_proxy no_proxy PIP_INDEX_URL; do
        [ -z "${!name:-}" ] || environment+=("$name=${!name}")
    done
    # shellcheck disable=SC2016
    env -i "${environment[@]}" unshare --mount --pid --fork --kill-child bash -euc '
        mount --bind "$0" "$0"
        cd "$0"
        mount -t proc proc proc
        mount -t sysfs -o ro sysfs sys
        mount -t tmpfs -o mode=755 tmpfs run
        # Packages that set up devices must not find those of the host.
        mount -t tmpfs -o mode=755 tmpfs dev
        mkdir -m 1777 dev/shm dev/pts dev/net
        mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
        for device in null zero full random urandom tty net/tun; do
            [ ! -e "/dev/$device" ] || cp -a "/dev/$device" "dev/$device"
        done
        ln -s pts/ptmx /proc/self/fd dev/
        ln -s fd/0 dev/stdin && ln -s fd/1 dev/stdout && ln -s fd/2 dev/stderr
        # Not chroot, in which the kernel gives no user namespace.
        pivot_root . host
        umount --lazy /host
        cd /genroutd
        '"$script"'
        exit' "$root" "$@"
}
