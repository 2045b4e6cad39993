# shellcheck shell=bash
# The Debian packages that gfsfs needs, for packaging/quickstart, build-debs and tests/run.

build_packages=(
    gcc libc6-dev cmake ninja-build pkgconf fuse3 libfuse3-dev libglib2.0-dev libjansson-dev
    libcurl4-openssl-dev libmicrohttpd-dev libisal-dev libssl-dev libyaml-dev
    libgnutls28-dev libsystemd-dev libzstd-dev libnghttp2-dev python3
)

# Installs whatever is missing of the packages above and those given.
install_packages() {
    local package missing=()
    if ! command -v apt-get >/dev/null; then
        echo "This is not Debian; going on as if these were there: ${build_packages[*]} $*" >&2
        return 0
    fi
    for package in "${build_packages[@]}" "$@"; do
        if [[ $(dpkg-query -W -f '${db:Status-Status} ' "$package" 2>/dev/null) != installed* ]]; then
            missing+=("$package")
        fi
    done
    ((${#missing[@]} > 0)) || return 0
    if ((EUID != 0)); then
        echo "Run this with sudo, so that it can install: ${missing[*]}" >&2
        return 1
    fi
    echo "Installing ${missing[*]}"
    apt-get update -qq || echo "apt-get update failed; trying with the lists at hand" >&2
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        -o DPkg::Lock::Timeout=300 "${missing[@]}" </dev/null || return
    # These packages start a service for the whole machine. But tests and benchmarks run their own
    # etcd and NFS server, and want only promtool of Prometheus.
    for package in etcd-server prometheus nfs-ganesha rpcbind; do
        if [[ " ${missing[*]} " == *" $package "* && -d /run/systemd/system ]]; then
            systemctl disable --now "${package%-server}" || true
        fi
    done
}
