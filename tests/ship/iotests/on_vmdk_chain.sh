# shellcheck shell=bash
# Appended to a copy of common.rc. Probing picks QEMU's own vmdk driver, so where a test leaves
# qemu-img to probe a VMDK, name ours.
_qemu_img_on_chain() {
    local word named='' image=''
    for word in "${@:2}"; do
        case $word in
        -f | --image-opts) named=1 ;;
        *.vmdk | *.vmdk.*) image=${image:-$word} ;;
        esac
    done
    case $1 in
    check | commit | convert | info | map | rebase | resize)
        if [[ -z $named && -n $image ]] && _is_vmdk "$image"; then
            set -- "$1" -f vmdk-chain "${@:2}"
        fi
        ;;
    esac
    _qemu_img_wrapper "$@"
}

_is_vmdk() {
    [[ $1 == vmfs:* ]] || head -c 512 "$1" 2>/dev/null | grep -aq '^KDMV\|^COWD\|^version='
}

export QEMU_IMG=_qemu_img_on_chain
