# shellcheck shell=bash
# Gets QEMU 10.0.x, hooks our drivers into it and builds it.

QEMU_PROGRAMS=(qemu-system-x86_64 qemu-img qemu-io qemu-nbd storage-daemon/qemu-storage-daemon)

FIRMWARE_PACKAGES=(seabios qemu-system-data ipxe-qemu)

QEMU_FLAGS=(
    --python=/usr/bin/python3 --target-list=x86_64-softmmu --without-default-features
    --disable-download --disable-docs --disable-install-blobs --disable-debug-info --disable-werror
    --prefix=/usr/local --firmwarepath=share/qemu-firmware
    --enable-tools --enable-tcg --enable-kvm --enable-coroutine-pool --enable-gnutls
    --enable-libiscsi --enable-linux-aio --enable-linux-io-uring --enable-vmdk --enable-fuse
    --enable-slirp --enable-vnc --enable-pixman --enable-vhost-kernel --enable-vhost-net
    --enable-vhost-user --enable-vhost-user-blk-server
    --enable-seccomp --enable-numa --enable-tpm --enable-zstd --enable-vhdx --enable-vpc --enable-vdi
)

# QEMU's configure refuses a path with a space or a colon in it.
QEMU_DIR=$BUILD/qemu
if [[ $QEMU_DIR == *[[:space:]:]* ]]; then
    QEMU_DIR=${XDG_CACHE_HOME:-$HOME/.cache}/vmfs-cluster/$(printf '%s' "$ROOT" | sha256sum | cut -c1-16)
fi

get_qemu() {
    local origin=${QEMU_SRC:-debian} version
    is_done qemu-source "$origin" && [[ -d $QEMU_DIR/src ]] && return
    if [[ -n ${QEMU_SRC:-} ]]; then
        [[ -f $QEMU_SRC/VERSION ]] || die "QEMU_SRC=$QEMU_SRC is not a QEMU source tree"
    fi
    mark_started qemu-source
    mark_started qemu-patches
    mark_started qemu-configure
    rm -rf "$QEMU_DIR"
    mkdir -p "$QEMU_DIR/download"
    if [[ -n ${QEMU_SRC:-} ]]; then
        say "Copying QEMU's source from $QEMU_SRC"
        mkdir "$QEMU_DIR/src"
        tar -C "$QEMU_SRC" --exclude=./.git --exclude=./build -cf - . | tar -C "$QEMU_DIR/src" -xf -
    else
        say "Downloading QEMU's source from Debian"
        (
            cd "$QEMU_DIR/download" || exit
            logged qemu-download private_apt trixie source --download-only qemu
            logged qemu-extract dpkg-source --no-copy -x ./*.dsc ../src
        )
    fi
    rm -r "$QEMU_DIR/download"
    version=$(<"$QEMU_DIR/src/VERSION")
    [[ $version == 10.0.* ]] || die "the patches are for QEMU 10.0.x, and this source is $version"
    mark_done qemu-source "$origin"
}

# link TARGET NAME: leaves an equal link alone, so that nothing is rebuilt.
link() { [[ $(readlink "$2") == "$1" ]] || ln -sfn "$1" "$2"; }

# The patches are applied to saved originals, and only files that come out
# different are replaced. So an interrupted or changed series needs no new source.
patch_qemu() {
    local src=$QEMU_DIR/src saved=$QEMU_DIR/originals work=$QEMU_DIR/patching file digest
    link "$ROOT/block/qemu" "$src/block/vmfs-cluster"
    for file in "$ROOT"/qapi/*.json; do
        link "$file" "$src/qapi/${file##*/}"
    done
    digest=$(cat "$ROOT"/patches/*.patch | sha256sum)
    is_done qemu-patches "$digest" && return
    say "Applying patches/"
    mark_started qemu-patches
    while read -r file; do
        if [[ ! -f $saved/$file ]]; then
            install -D -m 644 "$src/$file" "$saved/$file.part"
            mv "$saved/$file.part" "$saved/$file"
        fi
    done < <(sed -n 's,^--- a/,,p' "$ROOT"/patches/*.patch)
    rm -rf "$work"
    cp -r "$saved" "$work"
    for file in "$ROOT"/patches/*.patch; do
        logged qemu-patch patch -d "$work" -p1 --batch --no-backup-if-mismatch -i "$file"
    done
    while read -r file; do
        cmp -s "$work/$file" "$src/$file" || cp "$work/$file" "$src/$file"
    done < <(find "$work" -type f -printf '%P\n')
    rm -r "$work"
    mark_done qemu-patches "$digest"
}

configure_qemu() {
    is_done qemu-configure "${QEMU_FLAGS[*]}" && [[ -d $QEMU_DIR/build ]] && return
    say "Configuring QEMU"
    mark_started qemu-configure
    rm -rf "$QEMU_DIR/build"
    mkdir -p "$QEMU_DIR/build"
    link "$BUILD/core/libvmfs-bridge.a" "$QEMU_DIR/build/libvmfs-bridge.a"
    local compiler=()
    if command -v ccache >/dev/null; then compiler=('--cc=ccache cc'); fi
    (cd "$QEMU_DIR/build" && logged qemu-configure ../src/configure "${QEMU_FLAGS[@]}" "${compiler[@]}")
    mark_done qemu-configure "${QEMU_FLAGS[*]}"
}

# QEMU's source has no firmware. Put Debian's where the built emulator looks.
link_firmware() {
    local folder=$QEMU_DIR/build/qemu-bundle/usr/local/share/qemu-firmware from=$DEPS/firmware/usr
    unpack firmware bookworm "${FIRMWARE_PACKAGES[@]}"
    mkdir -p "$folder"
    ln -sf "$from"/share/qemu/* "$from"/share/seabios/* "$folder"
    ln -sf "$from"/lib/ipxe/qemu/* "$folder"
}

build_qemu() {
    local program
    get_qemu
    patch_qemu
    configure_qemu
    say "Building QEMU (a few minutes the first time)"
    logged qemu-build ninja -C "$QEMU_DIR/build" -j "$JOBS" "${QEMU_PROGRAMS[@]}"
    link_firmware
    for program in "${QEMU_PROGRAMS[@]}"; do
        link "$QEMU_DIR/build/$program" "$BUILD/bin/${program##*/}"
    done
}
