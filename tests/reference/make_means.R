# Writes r_means.json. Run from the repository root: Rscript tests/reference/make_means.R
suppressMessages({library(lmerTest); library(emmeans); library(splines); library(jsonlite)})

# The same unbalanced rows and made-up factors as `unbalanced_castle` in tests/post/test_means_references.py.
d <- read.csv("meenvelope/datasets/castle.csv")
d <- d[(d$sid * d$year) %% 7 != 3 & d$year - 2000 <= 5 + d$sid %% 9, ]
d$group <- c("a", "b", "c", "a", "b", "a", "c")[d$sid %% 7 + 1]
d$size <- ifelse(d$sid %% 3 == 0, "small", "large")
d$period <- (d$year - 2000) %/% 4
d$t <- d$year - 2003

fit <- lmer(log(robbery) ~ group * factor(period) + group * size + group * t + post + bs(poverty, df = 4) +
              log(unemployrt) + (1 | sid), d, control = lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10)))

numbers <- function(grid) {
  table <- as.data.frame(summary(grid, infer = TRUE))
  columns <- c(names(table)[match("SE", names(table)) - 1], "SE", "df", "lower.CL", "upper.CL", "p.value")
  setNames(table[columns], c("coef", "std_err", "df", "ci_lower", "ci_upper", "pvalue"))
}
tests <- function(method) {
  table <- anova(fit, ddf = method)
  data.frame(term = rownames(table), statistic = table$`F value`, df_constraint = table$NumDF, df_denom = table$DenDF)
}
tables <- function(method) {
  means <- function(...) suppressMessages(emmeans(fit, ..., lmer.df = method))
  slopes <- emtrends(fit, ~ group, var = "t", lmer.df = method)
  by_period <- means(~ group | period)
  lapply(list(
    equal = means(~ group),
    by = by_period,
    at = means(~ group | poverty, at = list(poverty = c(10, 15), period = c(0, 2), t = c(0, 1))),
    proportional = means(~ group, weights = "proportional"),
    proportional_at = means(~ group | period, at = list(period = c(1, 2)), weights = "proportional"),
    tukey = pairs(by_period),
    holm = contrast(by_period, "trt.vs.ctrl", adjust = "holm"),
    sidak = contrast(by_period, "consec", adjust = "sidak"),
    own = contrast(by_period, list(c(1, -0.5, -0.5))),
    interaction = contrast(by_period, interaction = c("trt.vs.ctrl", "consec"), by = NULL, adjust = "none"),
    ratios = pairs(means(~ group, type = "response")),
    trends = slopes,
    trend_pairs = pairs(slopes),
    spline_trend = emtrends(fit, ~ poverty, var = "poverty", at = list(poverty = c(10, 15)), delta.var = 1e-7,
                            lmer.df = method)
  ), numbers)
}

found <- list(
  source = paste("lme4", packageVersion("lme4"), "lmerTest", packageVersion("lmerTest"), "emmeans", packageVersion("emmeans")),
  `kenward-roger` = c(tables("kenward-roger"), list(anova = tests("Kenward-Roger"))),
  satterthwaite = c(tables("satterthwaite"), list(anova = tests("Satterthwaite")))
)
writeLines(toJSON(found, dataframe = "columns", digits = I(9), auto_unbox = TRUE), "tests/reference/r_means.json")
