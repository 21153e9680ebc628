# Writes a censored trial and R's results beside this script: Rscript make_survival.R
library(survival)
library(jsonlite)
set.seed(2)

n <- 180
d <- data.frame(x1 = rnorm(n), x2 = rbinom(n, 1, 0.4), arm = rep(c("a", "b", "c"), n / 3),
                w = runif(n, 0.5, 2))
event <- rexp(n, 0.08 * exp(0.6 * d$x1 - 0.4 * (d$arm == "b")))
lost <- rexp(n, 0.06 * exp(0.7 * d$x2))
d$exact <- pmin(event, lost)
d$tied <- floor(d$exact)  # events and censoring tie with each other, at 0 and at the horizon too
d$status <- as.integer(event <= lost)
d[c("x1", "w", "exact")] <- round(d[c("x1", "w", "exact")], 5)
write.csv(d, "censored_trial.csv", row.names = FALSE)
d <- read.csv("censored_trial.csv")

horizon <- 8
results <- list(version = format(packageVersion("survival")), horizon = horizon)
for (column in c("exact", "tied")) {
  d$time <- d[[column]]
  curves <- survfit(Surv(time, status) ~ arm, d)
  cox <- coxph(Surv(time, status) ~ x1 + x2 + strata(arm), d, ties = "efron")
  weighted <- survfit(Surv(time, status) ~ 1, d, weights = w)
  results[[column]] <- list(
    rmst = unname(summary(curves, rmean = horizon)$table[, "rmean"]),
    survival = summary(curves, times = horizon)$surv,
    cox = list(coef = unname(coef(cox)), loglik = cox$loglik[2], covariance = cox$var),
    weighted = summary(weighted, times = 0:horizon)$surv,
    at_risk = summary(survfit(Surv(time, status) ~ 1, d), times = 0:horizon)$n.risk)
}
write_json(results, "survival.json", digits = NA, auto_unbox = TRUE)
