#!/usr/bin/env bash
# Submit one array task for each subject, and a group job that waits for all of them.
#
#     submit.sh FMRIPREP_DIR OUT_DIR [options of the participant level]
#
# rsdcm-bids must be on the PATH. Prints the group job's id.
set -euo pipefail
here=$(dirname "$(realpath "$0")")
input=$(realpath "$1")
output=$(realpath -m "$2")
shift 2

# The list is fixed now, so that a subject added while the tasks wait cannot shift them.
mkdir -p "$output/logs"
cd "$output/logs"
subjects=$(mktemp "$PWD/subjects-XXXXXX.txt")
find -L "$input" -mindepth 1 -maxdepth 1 -type d -name 'sub-*' -printf '%f\n' | sort >"$subjects"
if [ ! -s "$subjects" ]; then
    echo "$input has no sub-* folders." >&2
    exit 2
fi

array=$(sbatch --parsable --array="1-$(wc -l <"$subjects")" \
    "$here/participant.sbatch" "$subjects" "$input" "$output" "$@")
# afterany, not afterok: the group level lists the people who are missing and goes on without them.
sbatch --parsable --dependency="afterany:${array%%;*}" "$here/group.sbatch" "$input" "$output"
