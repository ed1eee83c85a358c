# Writes r_structures.json. Run from the repository root: Rscript tests/reference/make_structures.R
suppressMessages({library(nlme); library(lmerTest); library(jsonlite)})

# The same rows and made-up columns as `gappy_castle` in tests/results/test_structure_references.py.
d <- read.csv("meenvelope/datasets/castle.csv")
d <- d[(d$sid + d$year) %% 6 != 0 & d$year <= 2005, ]
d <- transform(d, t = year - 1999, region = sid %/% 6, odd = sid %% 2, w = 1 + (sid * year) %% 3, y = log(robbery))
d$when <- d$t + (d$sid * d$year) %% 5 / 10
fixed <- y ~ t + poverty

described <- function(fit) {
  table <- coef(summary(fit))
  list(llf = as.numeric(logLik(fit)), params = table[, 1], bse = table[, 2])
}
with_covariance <- function(correlation, variances = NULL) {
  fit <- gls(fixed, d, correlation, variances, control = glsControl(msMaxIter = 500, tolerance = 1e-10))
  # No state has all six years, so the matrix is put together from those that have each pair.
  covariance <- matrix(NA, 6, 6)
  spread <- attr(residuals(fit), "std")
  for (sid in unique(d$sid)) {
    own <- d$sid == sid
    correlations <- corMatrix(fit$modelStruct$corStruct)[[as.character(sid)]]
    covariance[d$t[own], d$t[own]] <- correlations * outer(spread[own], spread[own])
  }
  c(described(fit), list(covariance = covariance))
}
by_year <- varIdent(form = ~ 1 | t)
with_df <- function(formula) {
  fit <- lmer(formula, d, control = lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10)))
  adjusted <- coef(summary(fit, ddf = "Kenward-Roger"))
  c(described(fit), list(df = coef(summary(fit))[, "df"], bse_kr = adjusted[, 2], df_kr = adjusted[, "df"]))
}
found <- list(
  source = paste("nlme", packageVersion("nlme"), "lme4", packageVersion("lme4"), "lmerTest", packageVersion("lmerTest")),
  ar1 = described(gls(fixed, d, corAR1(form = ~ t | sid))),
  car1 = described(lme(fixed, d, ~ 1 | sid, corCAR1(form = ~ when | sid))),
  toeplitz = described(gls(fixed, d, corARMA(form = ~ t | sid, p = 5))),
  unstructured = described(gls(fixed, d, corSymm(form = ~ t | sid), varIdent(form = ~ 1 | t))),
  cs = with_covariance(corCompSymm(form = ~ 1 | sid)),
  csh = with_covariance(corCompSymm(form = ~ 1 | sid), by_year),
  ar1h = with_covariance(corAR1(form = ~ t | sid), by_year),
  toeph = with_covariance(corARMA(form = ~ t | sid, p = 5), by_year),
  variances = described(lme(fixed, d, ~ 1 | sid, weights = varIdent(form = ~ 1 | odd))),
  weights = described(lmer(y ~ t + poverty + (1 | sid), d, weights = w)),
  nested = with_df(y ~ t + poverty + (1 | region / sid)),
  uncorrelated = with_df(y ~ t + poverty + (t || sid))
)
writeLines(toJSON(found, digits = I(10), auto_unbox = TRUE), "tests/reference/r_structures.json")
