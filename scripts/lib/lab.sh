# shellcheck shell=bash
# For the scripts that drive the built programs through tests/harness.

# Builds the programs and fetches the lab. With NO_SETUP=1, uses them as they are.
set_up() {
    [[ -n ${NO_SETUP:-} ]] || "$ROOT/scripts/setup"
    "$ROOT/scripts/setup-lab"
}

# install_all_listed FOLDER...: installs what every packages.txt under the folders names.
install_all_listed() {
    mkdir -p "$BUILD"
    find "$@" -name packages.txt -exec awk 1 {} + >"$BUILD/wanted-packages.txt"
    install_listed "$BUILD/wanted-packages.txt"
}

# run_main MODULE ARGUMENTS...: becomes the main() of a module under tests/.
run_main() {
    PYTHONPATH=$ROOT/tests exec /usr/bin/python3 -c \
        "import sys, $1; sys.exit($1.main())" "${@:2}"
}

# configure_once NAME OPTION...: makes build/NAME another meson build of the core.
configure_once() {
    local name=$1
    shift
    is_done "$name-configure" "$ROOT $*" && [[ -d $BUILD/$name ]] && return
    mark_started "$name-configure"
    rm -rf "${BUILD:?}/$name"
    logged "$name-configure" meson setup "$BUILD/$name" "$ROOT" "$@"
    mark_done "$name-configure" "$ROOT $*"
}
