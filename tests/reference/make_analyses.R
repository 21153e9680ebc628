# Writes R's results for the overlap target and for simultaneous intervals: Rscript make_analyses.R
library(jsonlite)
library(multcomp)
library(sandwich)
library(survey)

set.seed(1)
precise <- GenzBretz(maxpts = 1e5, abseps = 2e-4)
two <- read.csv("trial_2.csv")
four <- read.csv("trial_4.csv")
results <- list()

# Each row's prediction by a model of the other folds, with any columns set as in `...`.
held_out <- function(d, formula, family, ...) {
  fold <- seq_len(nrow(d)) %% 4
  predicted <- numeric(nrow(d))
  for (k in 0:3) {
    model <- glm(formula, family, d[fold != k, ])
    predicted[fold == k] <- predict(model, transform(d[fold == k, ], ...), type = "response")
  }
  predicted
}
arm_means <- function(d) {
  sapply(sort(unique(d$arm)), function(a) {
    do.call(held_out, list(d, y ~ factor(arm) * x1 + x2, gaussian, arm = a))
  })
}

# With two arms and an estimated propensity, the overlap effect is Robinson's regression.
e <- held_out(two, I(arm == 2) ~ x2 + x3, binomial)
m <- rowSums(arm_means(two) * cbind(1 - e, e))
robinson <- lm(I(y - m) ~ 0 + I((arm == 2) - e), two[c("y", "arm")])
results$robinson <- list(
  effect = unname(coef(robinson)), se = sqrt(vcovHC(robinson, "HC0")[1, 1]))

# With known propensities it is a survey's mean of the scores, under Li and Li's weights.
chances <- exp(outer(four$x2, c(0, 1, -1, 2)))
chances <- chances / rowSums(chances)
mu <- arm_means(four)
scores <- mu + diag(4)[four$arm, ] * (four$y - mu) / chances
design <- svydesign(~1, weights = 1 / rowSums(1 / chances), data = four)
found <- svymean(scores[, -1] - scores[, 1], design)
results$known <- list(effect = unname(coef(found)), se = unname(SE(found)))

# D-Learning's regression, and a band over the distinct patients.
two$band <- round(two$x2 * 2) / 2
rule <- lm(I(2 * y * (2 * arm - 3)) ~ band + x3, two)
patients <- unique(model.matrix(rule))
tested <- glht(rule, patients, vcov. = vcovHC(rule, "HC3"), df = 0)
band <- confint(tested, level = 0.9, calpha = adjusted_calpha(algorithm = precise, ptol = 3e-4))
results$band <- list(
  band = unname(patients[, "band"]), x3 = unname(patients[, "x3"]),
  interval = unname(band$confint[, ]))

# Overlapping subgroups, by multiple marginal models. Each has Welch's test.
sets <- with(four, list(x3 == 0, x3 == 1, x1 <= 50, x1 > 50))
models <- lapply(sets, function(rows) {
  lm(ifelse(rows, y, NA) ~ factor(arm), four, na.action = na.exclude)
})
names(models) <- paste0("set", seq_along(sets))
correlation <- cov2cor(vcov(glht(do.call(mmm, models), mlf(cbind(0, diag(3))))))
edge <- qmvnorm(0.9, tail = "both.tails", corr = correlation, algorithm = precise, ptol = 3e-4)
welch <- unlist(recursive = FALSE, lapply(sets, function(rows) {
  lapply(2:4, function(a) {
    with(four[rows, ], t.test(y[arm == a], y[arm == 1], conf.level = 2 * pnorm(edge$quantile) - 1))
  })
}))
results$joint <- list(
  interval = t(sapply(welch, function(one) as.numeric(one$conf.int))),
  pvalue = sapply(welch, function(one) one$p.value),
  pvalue_adj = sapply(welch, function(one) {
    z <- rep(qnorm(1 - one$p.value / 2), length(welch))
    1 - as.numeric(pmvnorm(-z, z, corr = correlation, algorithm = precise))
  }))

write_json(results, "analyses.json", digits = NA, auto_unbox = TRUE)
