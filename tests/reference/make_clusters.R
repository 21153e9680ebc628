# Writes clubSandwich's results beside this script: cd tests/reference; Rscript make_clusters.R
# The regression is the published scheme's, whitened, on the trials that make_reference.R wrote.
library(clubSandwich)
library(jsonlite)

results <- list(versions = list(clubSandwich = format(packageVersion("clubSandwich"))))
for (K in c(2, 4)) {
  d <- read.csv(sprintf("trial_%d.csv", K))
  n <- nrow(d)
  U <- if (K == 2) matrix(c(-1, 1)) else
    rbind(1 / sqrt(K - 1), sqrt(K / (K - 1)) * diag(K - 1) - (1 + sqrt(K)) / (K - 1)^1.5)
  X <- cbind(1, as.matrix(d[paste0("x", 1:2)]))
  root <- (K - 1) / K / sqrt(as.matrix(d[paste0("v", 1:K)])[cbind(1:n, d$arm)])
  Z <- root * t(sapply(1:n, function(i) kronecker(X[i, ], U[d$arm[i], ])))
  y <- root * K / (K - 1) * (d$y - d$m)
  fit <- lm(y ~ 0 + Z)
  cluster <- pmin(d$site, if (K == 2) 14 else 19)  # one is larger than the others
  cr2 <- vcovCR(fit, cluster, type = "CR2")
  tests <- coef_test(fit, cr2, test = "Satterthwaite")
  joint <- Wald_test(fit, constrain_zero(K:ncol(Z)), cr2, test = "HTZ")
  results[[paste0("arms_", K)]] <- list(
    CR2 = unclass(as.matrix(cr2)), CR3 = unclass(as.matrix(vcovCR(fit, cluster, type = "CR3"))),
    df = tests$df_Satt, pvalues = tests$p_Satt,
    joint = list(statistic = joint$Fstat, df = joint$df_denom, pvalue = joint$p_val))
}
write_json(results, "clusters.json", digits = NA, auto_unbox = TRUE)
