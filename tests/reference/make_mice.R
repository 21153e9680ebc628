# Writes imputed trials and what mice makes of them: cd tests/reference; Rscript make_mice.R
library(mice)
library(jsonlite)
set.seed(1)

n <- 80
trial <- data.frame(arm = rep(0:1, n / 2), x1 = round(rnorm(n), 2), x2 = round(rnorm(n), 2))
trial$y <- round(trial$x1 + trial$arm * (0.5 + trial$x2) + rnorm(n), 2)
trial$y[runif(n) < 0.25] <- NA
trial$x2[runif(n) < 0.2] <- NA

m <- 6
by_arm <- lapply(split(trial, trial$arm), function(rows)
  complete(mice(rows[-1], m = m, printFlag = FALSE), "all"))
filled <- lapply(seq_len(m), function(k)
  rbind(cbind(arm = 0, by_arm[["0"]][[k]]), cbind(arm = 1, by_arm[["1"]][[k]])))

# With equal arms, D-Learning is least squares of 2y times the arm's sign.
fits <- function(formula) as.mira(lapply(filled, function(rows)
  lm(formula, cbind(rows, z = 2 * rows$y * (2 * rows$arm - 1)))))
pooled <- pool(fits(z ~ x1 + x2))
joint <- suppressWarnings(pool.compare(fits(z ~ x1 + x2), fits(z ~ 1), method = "wald"))
# That uses only the diagonal of the mean covariance, so the full statistic is by hand.
slopes <- sapply(fits(z ~ x1 + x2)$analyses, coef)[-1, ]
within <- Reduce(`+`, lapply(fits(z ~ x1 + x2)$analyses, vcov))[-1, -1] / m
increase <- (1 + 1 / m) * mean(diag(cov(t(slopes)) %*% solve(within)))
statistic <- mahalanobis(rowMeans(slopes), c(0, 0), within) / 2 / (1 + increase)

# Any estimates will do for the rules themselves: these stand for an effect table's.
scalar <- function(size) pool.scalar(c(0.31, 0.52, 0.44, 0.27), c(0.020, 0.024, 0.019, 0.022), size, 0)

write.csv(do.call(rbind, Map(cbind, imputation = seq_len(m), filled)), "imputed.csv", row.names = FALSE)
write_json(list(
  version = as.character(packageVersion("mice")),
  table = summary(pooled, conf.int = TRUE),
  fmi = pooled$pooled$fmi,
  joint = list(statistic = statistic, increase = joint$rm, df = joint$df2),
  scalar = lapply(list(small = 12, large = Inf), scalar)
), "mice.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
