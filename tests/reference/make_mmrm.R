# Rscript make_mmrm.R FOLDER > mmrm.json, with the trials that public_trials.py wrote there.
library(mmrm)
folder <- commandArgs(TRUE)[1]

analyse <- function(name) {
  trial <- read.csv(file.path(folder, paste0(name, ".csv")))
  trial <- transform(trial, id = factor(id), visit = factor(visit), arm = factor(arm))
  fit <- mmrm(y ~ 0 + visit + visit:(arm + base + level) + us(visit | id), trial,
    optimizer = "BFGS", optimizer_control = list(reltol = 1e-15, maxit = 5000))
  terms <- names(coef(fit))
  # At each visit, and then averaged over them all.
  times <- c(as.list(levels(trial$visit)), list(levels(trial$visit)))
  rows <- lapply(times, function(visits) {
    t(sapply(levels(trial$arm)[-1], function(arm) {
      contrast <- (terms %in% paste0("visit", visits, ":arm", arm)) / length(visits)
      unlist(df_1d(fit, contrast)[c("est", "se", "df")])
    }))
  })
  unname(do.call(rbind, rows))
}

trials <- c("antidepressant", "beat_the_blues", "milk")
results <- c(sapply(trials, analyse, simplify = FALSE), version = format(packageVersion("mmrm")))
cat(jsonlite::toJSON(results, digits = 9, auto_unbox = TRUE))
