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

found=$(find -L "$input" -mindepth 1 -maxdepth 1 -type d -name 'sub-*' -printf '%f\n' | sort)
if [ -z "$found" ]; then
    echo "$input has no sub-* folders." >&2
    exit 2
fi

# The list is fixed now, so that a subject added while the tasks wait cannot shift them.
logs=$output/logs
mkdir -p "$logs"
subjects=$(mktemp "$logs/subjects-XXXXXX.txt")
echo "$found" >"$subjects"

# The jobs run in the present folder, so relative paths among the options hold.
array=$(sbatch --parsable --array="1-$(wc -l <"$subjects")" \
    --output="${logs//%/%%}/participant-%A_%a.log" \
    "$here/participant.sbatch" "$subjects" "$input" "$output" "$@")
# afterany, not afterok: the group level lists the people who are missing and goes on without them.
sbatch --parsable --dependency="afterany:${array%%;*}" --output="${logs//%/%%}/group-%j.log" \
    "$here/group.sbatch" "$input" "$output"
