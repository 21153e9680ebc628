# Writes R's results for the analyses that a trial's plan names: Rscript make_plans.R
library(survival)
library(survey)
library(multcomp)
library(jsonlite)

d <- read.csv("censored_trial.csv")
d$arm <- factor(d$arm)
d$cause <- d$status * (1 + (seq_len(nrow(d)) %% 4 == 0))
d$site <- (seq_len(nrow(d)) - 1) %/% 9
results <- list(horizon = 8)
for (column in c("exact", "tied")) {
  d$time <- d[[column]]
  curves <- survfit(Surv(time, status) ~ arm, d)
  at <- summary(curves, times = 8)
  means <- summary(curves, rmean = 8)$table
  states <- survfit(Surv(time, factor(cause)) ~ arm, d)
  risks <- summary(states, times = 8)
  results[[column]] <- list(
    survival = at$surv, survival_se = at$std.err,
    rmst = unname(means[, "rmean"]), rmst_se = unname(means[, "se(rmean)"]),
    risk = risks$pstate[, 2], risk_se = risks$std.err[, 2], competing = risks$pstate[, 3],
    time_lost = unname(summary(states, rmean = 8)$table[4:6, "rmean"]))
}
for (ids in c("1", "site")) {
  design <- svydesign(as.formula(paste("~", ids)), weights = ~w, data = d)
  found <- svyby(~exact, ~arm, design, svymean)
  results[[paste0("survey_", ids)]] <- list(mean = unname(coef(found)), se = unname(SE(found)))
}
estimates <- c(2.1, -1.2, 2.6)
covariance <- matrix(c(1, 0.5, 0.3, 0.5, 1, 0.6, 0.3, 0.6, 1.2), 3)
tested <- glht(parm(estimates, covariance, df = 40), diag(3))
set.seed(1)
results$dunnett <- list(
  estimates = estimates, covariance = covariance, df = 40,
  p = as.numeric(summary(tested, test = adjusted(abseps = 1e-6, maxpts = 1e6))$test$pvalues),
  lower = unname(confint(tested)$confint[, "lwr"]))
write_json(results, "plans.json", digits = NA, auto_unbox = TRUE)
