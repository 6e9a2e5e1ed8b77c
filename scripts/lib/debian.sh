# shellcheck shell=bash
# Installs Debian packages, and fetches those that must not be installed.

# install_listed FILE: installs the packages named in FILE that are missing.
install_listed() {
    local package missing=() as_root=()
    command -v dpkg-query >/dev/null ||
        die "this script needs Debian 12; elsewhere, install the equivalents of $1"
    local installed
    installed=$(dpkg-query -W -f '${db:Status-Status} ${Package}\n')
    while read -r package; do
        [[ $'\n'$installed$'\n' == *$'\n'"installed $package"$'\n'* ]] || missing+=("$package")
    done < <(sed -e 's/ *#.*//' -e '/^$/d' "$1")
    ((${#missing[@]})) || return 0

    say "Installing ${missing[*]}"
    if ((EUID != 0)); then
        command -v sudo >/dev/null || die "sudo is missing; as root, run: apt-get install ${missing[*]}"
        as_root=(sudo)
    fi
    # One unreachable third-party source must not stop us: the install says what it lacks.
    "${as_root[@]}" apt-get update -qq || say "Some package lists could not be refreshed"
    logged apt-install "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y --no-install-recommends "${missing[@]}"
}

debian_mirror() {
    local mirror
    # shellcheck disable=SC2016 # apt expands the field itself
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
    # shellcheck disable=SC2016
    [[ -n $mirror ]] || mirror=$(apt-get indextargets --no-release-info --format '$(RELEASE) $(REPO_URI)' |
        sed -n 's/^bookworm //p' | sed -n 1p)
    [[ -n $mirror ]] || die "apt's configuration names no Debian mirror"
    printf '%s' "$mirror"
}

# private_apt SUITE ARGUMENTS...: apt-get on the machine's own mirror, with a state
# of its own. Signatures are checked, and the user's apt set-up is left alone.
private_apt() {
    local suite=$1 state=$DEPS/apt/$1
    shift
    local apt=(apt-get -o "Dir::State=$state" -o "Dir::State::status=$state/status"
        -o "Dir::Cache=$state/cache" -o "Dir::Etc::SourceList=$state/sources.list"
        -o "Dir::Etc::SourceParts=$state/none" -o "Dir::Etc::PreferencesParts=$state/none"
        -o Acquire::Languages=none -o Acquire::Retries=3 -o "APT::Sandbox::User=$(id -un)")
    # Point releases replace each other on the mirror, so old lists name files that are gone.
    if [[ -z $(find "$state/updated" -mmin -60 2>/dev/null) ]]; then
        mkdir -p "$state"/{lists/partial,cache/archives/partial,none}
        touch "$state/status"
        local mirror key='[signed-by=/usr/share/keyrings/debian-archive-keyring.gpg]'
        mirror=$(debian_mirror) || return
        printf '%s %s %s %s main\n' deb "$key" "$mirror" "$suite" \
            deb-src "$key" "$mirror" "$suite" >"$state/sources.list"
        "${apt[@]}" update --error-on=any || return
        touch "$state/updated"
    fi
    "${apt[@]}" "$@"
}

# unpack NAME SUITE PACKAGE...: leaves the packages' files in build/deps/NAME.
# Nothing is installed, so no service starts and no kernel is registered.
unpack() {
    local name=$1 suite=$2 deb
    shift 2
    is_done "unpack-$name" "$suite $*" && [[ -d $DEPS/$name ]] && return
    say "Unpacking $* into build/deps/$name"
    mark_started "unpack-$name"
    rm -rf "${DEPS:?}/$name"
    mkdir -p "$DEPS/$name/debs"
    (cd "$DEPS/$name/debs" && logged "download-$name" private_apt "$suite" download "$@")
    for deb in "$DEPS/$name"/debs/*.deb; do
        dpkg -x "$deb" "$DEPS/$name"
    done
    rm -r "$DEPS/$name/debs"
    mark_done "unpack-$name" "$suite $*"
}

# unpack_with_libraries NAME PACKAGE...: unpack, with the libraries that they need and this
# machine lacks.
unpack_with_libraries() {
    local name=$1 libraries
    shift
    logged "needs-$name" private_apt bookworm -o Dir::State::status=/var/lib/dpkg/status \
        --simulate --no-install-recommends install "$@"
    mapfile -t libraries < <(sed -n 's/^Inst \(lib[^ ]*\) .*/\1/p' "$BUILD/logs/needs-$name.log")
    mapfile -t libraries < <(printf '%s\n' "$@" "${libraries[@]}" | sort -u)
    unpack "$name" bookworm "${libraries[@]}"
}
