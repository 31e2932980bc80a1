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
inside qsmprep-tools simulate /data/bids --subjects 6 --voxel-size 2.5 --t1w --moved 2
inside qsmprep /data/bids /data/out participant
test -s "$data/out/sub-01.html"
test -s "$data/out/sub-01/anat/sub-01_seg-AAL_desc-hybrid_stats.tsv"

inside qsmprep-tools calibrate /data/bids /data/out --scans 1
inside qsmprep /data/bids /data/out group --group-column group --regions putamen caudate --reference csf --voxelwise --permutations 100
test -s "$data/out/calibration/seg-CIT168_desc-hybrid_calibration.tsv"
test -s "$data/out/group/seg-CIT168_desc-hybrid_values.svg"
test -s "$data/out/qc.html"

inside qsmprep /data/bids /data/other participant --participant-label 01 \
  --background msmv --inversion rts fansi diam-cnn --atlas AALcortex --registration ants --force b0-change=on
test -s "$data/other/sub-01/anat/sub-01_seg-AALcortex_desc-fansi_stats.tsv"
inside qsmprep-tools import-map /data/other/sub-01/anat/sub-01_desc-rts_Chimap.nii.gz /data/imported --origin "Another program"
test -s "$data/imported/sub-01.html"
echo "The image works."
