# Writes metafor.json: Rscript make_metafor.R
library(metafor)
set.seed(1)
cases <- lapply(list(c(2, 1), c(3, 0), c(5, 0.3), c(8, 0), c(13, 2), c(20, 0.5)), function(case) {
  k <- case[1]
  v <- exp(rnorm(k, -2))
  x <- rnorm(k, 60, 5)
  y <- rnorm(k, 0.5, sqrt(v + case[2]^2))
  control <- list(threshold = 1e-12, maxiter = 10000, stepadj = 0.5)
  last <- function(fit) {
    j <- length(fit$b)
    c(fit$b[j], fit$se[j], fit$pval[j], fit$ci.lb[j], fit$ci.ub[j], sqrt(fit$tau2), fit$I2 / 100)
  }
  list(
    y = y, v = v, x = x,
    random = last(rma(y, v, test = "knha", control = control)),
    common = last(rma(y, v, method = "EE")),
    slope = if (k > 2) last(rma(y, v, mods = x, test = "knha", control = control))
  )
})
writeLines(jsonlite::toJSON(cases, digits = 12), "metafor.json")
