# shellcheck shell=bash disable=SC2034
# Appended to a copy of common.rc: the test's images are on a volume, under its folder's own path.
TEST_IMG=$VMFS_ROOT$TEST_DIR/t.${IMGFMT%-chain}
if [[ $IMGOPTSSYNTAX == true ]]; then
    TEST_IMG_FILE=$TEST_IMG
    lun=${VMFS_ROOT#vmfs:}
    TEST_IMG=$DRIVER,file.driver=vmfs-cluster,file.lun=${lun%#},file.path=${TEST_IMG#*#}
fi
ORIG_TEST_IMG=$TEST_IMG ORIG_TEST_IMG_FILE=$TEST_IMG_FILE

# The original tries the size on the local disk.
_require_large_file() { :; }
