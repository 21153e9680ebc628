# Rscript tests/reference/make_curves.R, from the root of the repository
library(survival)
band <- function(fit, times) {
  s <- summary(fit, times = times)
  list(times = times, lower = s$lower, upper = s$upper)
}
deaths <- subset(colon, etype == 2 & rx == "Obs")
liver <- subset(pbc, trt == 1)
found <- list(
  colon = band(survfit(Surv(time, status) ~ 1, deaths), c(500, 1500, 2700)),
  diabetic = band(
    survfit(Surv(time, status) ~ 1, subset(diabetic, laser == "argon"), cluster = id), c(10, 30, 60)
  ),
  pbc = band(survfit(Surv(time, factor(status)) ~ 1, liver)[3], c(1000, 2500, 4000))
)
writeLines(jsonlite::toJSON(found, digits = 10, pretty = TRUE), "tests/reference/curves.json")
