# Writes emmeans.json, with mmrm 0.3.18 and emmeans 2.0.4. Run it in this folder.
library(mmrm)
library(emmeans)
library(splines)
set.seed(1)

trial <- read.csv("../../python/longcov/datasets/three_arms.csv", stringsAsFactors = TRUE)
trial$week <- as.numeric(sub("Week ", "", trial$visit))
trial$visit <- factor(trial$visit, paste("Week", c(2, 4, 8, 12, 16)))
trial$arm <- factor(trial$arm, c("Placebo", "Low", "High"))
trial$score <- trial$baseline + trial$change + 10
last <- list(visit = "Week 16")

lines <- c()
keep <- function(name, grid, ...) {  # estimate, se, df, lower, upper and p
  table <- as.data.frame(summary(grid, infer = TRUE, ...))
  figures <- signif(cbind(table[, which(names(table) == "SE") + -1:3], table$p.value), 7)
  rows <- gsub("Inf", "Infinity", apply(figures, 1, function(x) toString(as.numeric(x))))
  lines <<- c(lines, sprintf('"%s": [%s]', name, toString(sprintf("[%s]", rows))))
}
fitted <- function(mean, ...) {
  formula <- as.formula(paste(mean, "+ us(visit | id)"))
  mmrm(formula, trial, control = mmrm_control(..., optimizer = "nlminb"))
}
versus <- function(grid, ...) contrast(grid, "trt.vs.ctrl", adjust = "none", ...)

for (y in c("log(score)", "log10(score)", "log2(score)", "log(score + 1)", "sqrt(score)")) {
  fit <- fitted(paste(y, "~ log(baseline) + sex + arm * visit"))
  means <- emmeans(fit, ~arm, at = last, type = "response")
  keep(paste(y, "means"), means)
  keep(paste(y, "pairs"), versus(means))
  keep(paste(y, "difference"), versus(regrid(means)))
  keep(paste(y, "ratio"), versus(regrid(means, "log"), type = "response"))
}

spline <- "ns(baseline, knots = c(22, 27), Boundary.knots = c(15, 35))"
fit <- fitted(paste("change ~ sex + arm * visit + arm *", spline))
at <- list(baseline = c(20, 27, 33))
keep("spline", emtrends(fit, ~ arm | baseline, "baseline", at = at, delta.var = 1e-6))
at <- list(baseline = 24)
keep("spline pairs", versus(emtrends(fit, ~arm, "baseline", at = at, delta.var = 1e-6)))
fit <- fitted("log(score) ~ arm * log(baseline) * sex + arm * visit")
keep("slope log", emtrends(fit, ~ arm | sex, "baseline", delta.var = 1e-6))
keep("slope response",
     emtrends(fit, ~ arm | sex, "baseline", at = last, delta.var = 1e-5, regrid = "response"))

mean <- "change ~ (baseline + sex) * arm + baseline:visit + arm * visit"
sandwiches <- c("Empirical", "Empirical-Bias-Reduced", "Empirical-Jackknife")
for (vcov in c("Asymptotic", sandwiches, "Kenward-Roger-Linear")) {
  method <- if (grepl("Kenward", vcov)) "Kenward-Roger" else "Satterthwaite"
  fit <- fitted(mean, vcov = vcov, method = method, emmeans_gcomp_vars = c("arm", "visit"))
  means <- emmeans(fit, ~ arm | visit)
  keep(paste("g", vcov), means[13:15])
  keep(paste("g pairs", vcov), versus(means)[9:10], by = NULL, adjust = "none")
}
fit <- fitted(mean, emmeans_gcomp_vars = c("arm", "sex", "visit"))
keep("g by", versus(emmeans(fit, ~ arm | sex * visit, at = last)))

fit <- fitted("change ~ baseline * visit + sex + arm * visit")
effects <- versus(emmeans(fit, ~ arm | visit, at = list(visit = c("Week 12", "Week 16"))))
for (adjust in c("bonferroni", "holm", "hochberg", "sidak", "fdr", "mvt")) {
  for (side in c("=", "<")) {
    keep(paste(adjust, side), effects, by = NULL, adjust = adjust, side = side)
  }
}
keep("equivalence", effects, by = NULL, adjust = "none", delta = 6, side = "equivalence")

writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "emmeans.json")
