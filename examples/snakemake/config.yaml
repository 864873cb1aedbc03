# The fit, on array genotypes.
fit_genotypes: array.bed
pheno: phenotypes.tsv
fit_flags: --traits diabetes,bmi --covariates age,sex
fit_threads: 16
fit_memory_mb: 32000

# The scans. Without {chromosome}, each job reads its own chromosome from the one file.
scan_genotypes: imputed/chr{chromosome}.pgen
chromosomes: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22]
scan_flags: --min-mac 20
scan_threads: 4
scan_memory_mb: 8000

# The merged results and their report go to gwas/all.
out: gwas
