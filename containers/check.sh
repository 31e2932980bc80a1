#!/usr/bin/env bash
# Runs the main job in a built image as Singularity would: a user id that the image does not know,
# no writable home or install folder, and no network. Needs root and buildah.
set -euo pipefail
buildah=(buildah --storage-driver vfs)
container=$("${buildah[@]}" from --pull-never "$1")
data=$(mktemp -d)
trap '"${buildah[@]}" rm "$container" >/dev/null; rm -rf "$data"' EXIT
chown 54321 "$data"

inside() {
  unshare --net "${buildah[@]}" run --isolation chroot --user 54321:54321 --env HOME=/nonexistent \
    --volume "$data:/data" "$container" -- "$@"
}
inside sh -c 'test ! -w /opt/qsmprep && test "$PYTHONNOUSERSITE" = 1'
inside qsmprep-tools simulate /data/bids --voxel-size 2.5
inside qsmprep /data/bids /data/out participant
test -s "$data/out/sub-01.html"
test -s "$data/out/sub-01/anat/sub-01_seg-AAL_desc-hybrid_stats.tsv"
echo "The image works."
