# shellcheck shell=bash
# Paths and helpers that every script shares.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
BUILD=$ROOT/build
DEPS=$BUILD/deps
export ROOT BUILD DEPS

say() { printf '==> %s\n' "$*"; }

die() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

# logged NAME COMMAND...: keeps the output in build/logs, and shows its end on failure.
logged() {
    local log=$BUILD/logs/$1.log
    shift
    mkdir -p "$BUILD/logs"
    if ! "$@" >"$log" 2>&1; then
        tail -n 60 "$log" >&2
        die "'$1' failed; its whole output is in $log"
    fi
}

# A step is stamped with its inputs only once it has succeeded. So a step runs
# again when it was interrupted or when an input changed, and at no other time.
is_done() { [[ -f $BUILD/stamps/$1 && $(<"$BUILD/stamps/$1") == "$2" ]]; }

mark_started() { rm -f "$BUILD/stamps/$1"; }

mark_done() {
    mkdir -p "$BUILD/stamps"
    printf '%s' "$2" >"$BUILD/stamps/$1"
}

# QEMU needs a newer meson than Debian 12 has; scripts/setup unpacks one.
export PYTHONPATH=$DEPS/meson/usr/lib/python3/dist-packages${PYTHONPATH:+:$PYTHONPATH}
meson() { /usr/bin/python3 "$DEPS/meson/usr/bin/meson" "$@"; }

JOBS=${JOBS:-$(nproc)}
