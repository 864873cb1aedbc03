#!/usr/bin/env bash
# One fit, an array of scans, and their merger, as three SLURM jobs that wait for one another.
#
#     bash slurm_array.sh
#
# Change the settings here or in the environment, where sbatch also reads SBATCH_PARTITION and SBATCH_ACCOUNT.
# After a failure or a time limit, run it again: finished work is kept.
set -euo pipefail

: "${FIT_GENOTYPES:=array.bed}"
: "${PHENO:=phenotypes.tsv}"
: "${FIT_FLAGS:=--traits diabetes,bmi --covariates age,sex}"
: "${FIT_CPUS:=16}" "${FIT_MEMORY_MB:=32000}" "${FIT_TIME:=8:00:00}"

: "${SCAN_GENOTYPES:=imputed/chr@.pgen}" # @ stands for the chromosome.
: "${CHROMOSOMES:=$(echo {1..22})}"
: "${SCAN_FLAGS=--min-mac 20}"
: "${SCAN_CPUS:=4}" "${SCAN_MEMORY_MB:=8000}" "${SCAN_TIME:=4:00:00}"

: "${OUT:=gwas}" # The merged results and their report go to $OUT/all.

read -ra chromosomes <<<"$CHROMOSOMES"
read -ra fit_flags <<<"$FIT_FLAGS"
read -ra scan_flags <<<"$SCAN_FLAGS"

submit() {
    sbatch --parsable --export=ALL --kill-on-invalid-dep=yes --nodes=1 --ntasks=1 "$@" | cut -d';' -f1
}

case "${1:-submit}" in
submit)
    mkdir -p "$OUT/logs"
    fit=$(submit --job-name=bcmap-fit --output="$OUT/logs/fit.log" \
        --cpus-per-task="$FIT_CPUS" --mem="$FIT_MEMORY_MB" --time="$FIT_TIME" "$0" fit)
    scans=$(submit --job-name=bcmap-scan --output="$OUT/logs/scan-%a.log" --dependency="afterok:$fit" \
        --array="1-${#chromosomes[@]}" --cpus-per-task="$SCAN_CPUS" --mem="$SCAN_MEMORY_MB" --time="$SCAN_TIME" "$0" scan)
    merge=$(submit --job-name=bcmap-merge --output="$OUT/logs/merge.log" --dependency="afterok:$scans" \
        --mem="$SCAN_MEMORY_MB" --time="$SCAN_TIME" "$0" merge)
    echo "Submitted the fit as job $fit, the scans as $scans and the merger as $merge."
    ;;
fit)
    bcmap fit --genotypes "$FIT_GENOTYPES" --pheno "$PHENO" "${fit_flags[@]}" --out "$OUT/fit" \
        --threads "$FIT_CPUS" --memory "${FIT_MEMORY_MB}MB"
    ;;
scan)
    chromosome=${chromosomes[SLURM_ARRAY_TASK_ID - 1]}
    bcmap scan --fit "$OUT/fit" --genotypes "${SCAN_GENOTYPES//@/$chromosome}" --stream --chr "$chromosome" \
        ${scan_flags[@]+"${scan_flags[@]}"} --out "$OUT/parts/$chromosome" \
        --threads "$SCAN_CPUS" --memory "${SCAN_MEMORY_MB}MB"
    ;;
merge)
    bcmap merge "${chromosomes[@]/#/$OUT/parts/}" --out "$OUT/all"
    ;;
*)
    echo "Run this with no arguments." >&2
    exit 2
    ;;
esac
