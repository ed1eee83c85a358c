# Writes r_fits.json. Run from the repository root: Rscript tests/reference/make_references.R
suppressMessages({library(glmmTMB); library(nlme); library(lmerTest); library(jsonlite)})

stack <- function(data, responses) {
  data$row <- factor(seq_len(nrow(data)))
  long <- do.call(rbind, lapply(responses, function(name) cbind(data, resp = name, value = data[[name]])))
  long$resp <- factor(long$resp, responses)
  long$position <- as.integer(long$resp)
  long[!is.na(long$value), ]
}
plain <- function(x) matrix(as.numeric(x), nrow(x))

castle <- read.csv("meenvelope/datasets/castle.csv")
responses <- c("homicide", "robbery", "burglary")
castle[responses] <- log(castle[responses])
castle$t <- (castle$year - 2005) / 5

# glmmTMB: random intercepts and slopes.
fit <- glmmTMB(value ~ 0 + resp + resp:post + resp:t + us(0 + resp + resp:t | sid) + us(0 + resp | row),
               data = stack(castle, responses), dispformula = ~0)
slopes <- list(llf = as.numeric(logLik(fit)), params = matrix(fixef(fit)$cond, 3, byrow = TRUE),
               cov_re = plain(VarCorr(fit)$cond$sid), cov_resid = plain(VarCorr(fit)$cond$row))

# nlme: random intercepts with missing cells, by ML and REML.
holes <- castle
holes$robbery[seq(1, 550, 3)] <- NA
holes$burglary[seq(2, 550, 7)] <- NA
long <- stack(holes, responses)
missing <- lapply(c(ml = "ML", reml = "REML"), function(method) {
  fit <- lme(value ~ 0 + resp + resp:post + resp:t, random = ~ 0 + resp | sid, data = long, method = method,
             weights = varIdent(form = ~ 1 | resp), correlation = corSymm(form = ~ position | sid / row),
             control = lmeControl(maxIter = 500, msMaxIter = 500))
  list(llf = as.numeric(logLik(fit)), params = matrix(fixef(fit), 3, byrow = TRUE), cov_re = plain(getVarCov(fit)))
})

# lmerTest and pbkrtest: Kenward-Roger errors for one response on a small unbalanced subset.
small <- subset(castle, sid <= 16 & (sid + year) %% 4 != 0)
table <- coef(summary(lmer(robbery ~ post + t + poverty + (1 | sid), small), ddf = "Kenward-Roger"))
kenward_roger <- list(bse = unname(table[, "Std. Error"]), df = unname(table[, "df"]))

versions <- sapply(c("glmmTMB", "nlme", "lmerTest", "pbkrtest"), function(name) as.character(packageVersion(name)))
write_json(list(versions = as.list(versions), slopes = slopes, missing = missing, kenward_roger = kenward_roger),
           "tests/reference/r_fits.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
