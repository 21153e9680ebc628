# Rscript make_cox.R FOLDER > cox.json, with the trials that public_trials.py wrote there.
library(survival)
folder <- commandArgs(TRUE)[1]
read <- function(name) read.csv(file.path(folder, paste0(name, ".csv")))

analyse <- function(name, stratified = FALSE, clustered = FALSE, weighted = FALSE, cause = 1) {
  trial <- read(name)
  if (!stratified) trial$stratum <- 1
  if (!weighted) trial$weight <- 1
  if (!clustered) trial$id <- seq_len(nrow(trial))
  robust <- clustered || weighted
  others <- sort(unique(trial$arm))[-1]
  cox <- function(terms, rows = trial) {
    formula <- as.formula(paste("Surv(time, status == cause) ~ strata(stratum) +", terms))
    coxph(formula, rows, weights = weight, id = id, robust = robust)
  }
  ratios <- function(fit) unname(cbind(coef(fit), sqrt(diag(vcov(fit))))[seq_along(others), , drop = FALSE])
  pair <- function(arm) trial[trial$arm %in% c("a", arm), ]
  logrank <- function(rows) {
    if (robust) return(cox("arm", rows)$rscore)
    survdiff(Surv(time, status == cause) ~ arm + strata(stratum), rows)$chisq
  }
  gray <- function(rows) cmprsk::cuminc(rows$time, rows$status, rows$arm, rows$stratum)$Tests[cause, "stat"]
  curves <- survfit(Surv(time, status == cause) ~ arm, trial, weights = weight, id = id, robust = robust)
  list(
    unadjusted = ratios(cox("arm")),
    ancova = ratios(cox("arm + x")),
    logrank = sapply(others, function(arm) logrank(pair(arm))),
    gray = sapply(others, function(arm) gray(pair(arm))),
    medians = unname(do.call(cbind, quantile(curves, 0.5))),
    levels = lapply(split(trial, trial$x > median(trial$x)), function(rows) ratios(cox("arm", rows)))
  )
}

common <- function(name) {
  trial <- read(name)
  cells <- table(factor(trial$arm, c("b", "a")), factor(trial$y, 1:0), trial$stratum)
  cells <- cells[, , apply(cells, 3, function(one) all(rowSums(one) > 0))]
  fits <- lapply(c("RD", "RR", "OR"), function(measure) {
    metafor::rma.mh(cells[1, 1, ], cells[1, 2, ], cells[2, 1, ], cells[2, 2, ], measure = measure, add = 0, drop00 = FALSE)
  })
  list(effects = t(sapply(fits, function(fit) c(fit$beta, fit$se))), cmh = mantelhaen.test(cells, correct = FALSE)$p.value)
}

results <- list(
  udca = analyse("udca"),
  udca_strata = analyse("udca", stratified = TRUE),
  colon_strata = analyse("colon", stratified = TRUE),
  colon_strata_weights = analyse("colon", stratified = TRUE, weighted = TRUE),
  retinopathy_groups = analyse("retinopathy", clustered = TRUE),
  retinopathy_strata_groups_weights = analyse("retinopathy", TRUE, TRUE, TRUE),
  pbc = analyse("pbc"),
  pbc_strata = analyse("pbc", stratified = TRUE),
  pbc_strata_transplant = analyse("pbc", stratified = TRUE, cause = 2),
  indomethacin = common("indomethacin"),
  pairs = common("pairs"),
  versions = sapply(c("survival", "cmprsk", "metafor"), function(one) format(packageVersion(one)))
)
cat(jsonlite::toJSON(results, digits = 10, na = "null"))
