# Writes the trials and R's results beside this script: cd tests/reference; Rscript make_reference.R
library(sandwich)
library(glmnet)
library(jsonlite)
set.seed(1)

simplex <- function(K) {
  if (K == 2) return(matrix(c(-1, 1)))
  rbind(1 / sqrt(K - 1), sqrt(K / (K - 1)) * diag(K - 1) - (1 + sqrt(K)) / (K - 1)^1.5)
}
row_kron <- function(X, U) t(sapply(seq_len(nrow(X)), function(i) kronecker(X[i, ], U[i, ])))

covariances <- function(y, Z, w, site) {
  fit <- lm(y ~ 0 + Z, weights = w)
  robust <- sapply(paste0("HC", 0:3), function(type) vcovHC(fit, type), simplify = FALSE)
  c(list(coef = coef(fit), asymptotic = summary(fit)$cov.unscaled,
         cluster = vcovCL(fit, cluster = site, type = "HC1")), robust)
}

results <- list(versions = sapply(c("base", "sandwich", "glmnet"),
                                  function(p) format(packageVersion(p)), simplify = FALSE))
for (K in c(2, 4)) {
  n <- 160
  d <- data.frame(x1 = rnorm(n, 50, 10), x2 = runif(n), x3 = rbinom(n, 1, 0.4), x4 = rnorm(n),
                  site = rep(1:20, 8))
  chance <- if (K == 2) c(0.35, 0.65) else c(0.4, 0.2, 0.2, 0.2)
  d$arm <- sample(K, n, TRUE, chance)
  d$m <- 0.1 * d$x1 + d$x2
  V <- outer(exp(2 * d$x2), seq_len(K))
  d[paste0("v", 1:K)] <- V
  d$y <- d$m + d$arm * (d$x2 - 0.5 * d$x3) + rnorm(n, sd = sqrt(V[cbind(1:n, d$arm)]))
  file <- sprintf("trial_%d.csv", K)
  write.csv(round(d, 5), file, row.names = FALSE)
  d <- read.csv(file)

  V <- as.matrix(d[paste0("v", 1:K)])
  X <- cbind(1, as.matrix(d[paste0("x", 1:4)]))
  U <- simplex(K)
  UA <- U[d$arm, , drop = FALSE]
  factor <- K / (K - 1)
  y <- factor * (d$y - d$m)
  w <- 1 / (factor^2 * V[cbind(1:n, d$arm)])

  q <- sweep(1 / V, 2, chance, "*")
  centre <- q %*% U / rowSums(q)
  Z <- row_kron(X, UA - centre)
  pilot <- coef(lm(y ~ 0 + row_kron(X, UA), weights = 1 / chance[d$arm]))
  pilot <- coef(lm(y - row_kron(X, centre) %*% pilot ~ 0 + Z, weights = w))
  results[[paste0("arms_", K)]] <- list(
    published = covariances(y, row_kron(X, UA), w, d$site),
    efficient = covariances(drop(y - row_kron(X, centre) %*% pilot), Z, w, d$site))

  if (K == 2) {
    settings <- expand.grid(lambda = c(0.05, 0.3), mix = c(1, 0.5, 0))
    results$glmnet <- lapply(seq_len(nrow(settings)), function(k) {
      fit <- glmnet(X[, -1], y * UA[, 1], weights = w, alpha = settings$mix[k],
                    lambda = settings$lambda[k], thresh = 1e-20)
      list(alpha = settings$lambda[k], L1_wt = settings$mix[k], coef = as.numeric(coef(fit)))
    })
  }
}
write_json(results, "results.json", digits = NA, auto_unbox = TRUE)
