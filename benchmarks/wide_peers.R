# Rscript wide_peers.R lmerTest|limma|nlme DATA.csv TERMS RANDOM OUT.csv
# Fits the columns of DATA.csv that start with y_. Prints the CPU seconds taken.
# For nlme, RANDOM is "unstructured", or "ar1" beside a random intercept, and the times are in the column visit.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
data <- read.csv(arguments[2], check.names = FALSE)
responses <- grep("^y_", names(data), value = TRUE)
y <- data[responses]
data <- data[setdiff(names(data), responses)]
cpu <- function() sum(proc.time()[c("user.self", "sys.self")])
started <- cpu()

if (arguments[1] == "limma") {
  design <- model.matrix(as.formula(paste("~", arguments[3])), data)
  shared <- duplicateCorrelation(t(y), design, block = data$id)$consensus.correlation
  table <- topTable(eBayes(lmFit(t(y), design, block = data$id, correlation = shared)), coef = 2, number = Inf)
} else if (arguments[1] == "nlme") {
  formula <- as.formula(paste("y ~", arguments[3]))
  table <- do.call(rbind, lapply(responses, function(name) tryCatch({
    own <- na.omit(cbind(data, y = y[[name]]))
    fit <- if (arguments[4] == "ar1") {
      lme(formula, own, ~ 1 | id, corAR1(form = ~ visit | id))
    } else {
      gls(formula, own, corSymm(form = ~ visit | id), varIdent(form = ~ 1 | visit))
    }
    found <- summary(fit)$tTable
    data.frame(response = name, term = rownames(found), coef = found[, 1], std_err = found[, 2],
               llf = as.numeric(logLik(fit)))
  }, error = function(error) NULL)))
} else {
  formula <- as.formula(sprintf("y ~ %s + (%s | id)", arguments[3], arguments[4]))
  # The default tolerance stops too early for a comparison of degrees of freedom.
  control <- lmerControl(optCtrl = list(xtol_abs = 1e-10, ftol_abs = 1e-12, xtol_rel = 1e-10))
  table <- do.call(rbind, lapply(responses, function(name) tryCatch({
    fit <- suppressMessages(suppressWarnings(lmer(formula, cbind(data, y = y[[name]]), control = control)))
    found <- coef(summary(fit))
    data.frame(response = name, term = rownames(found), coef = found[, 1], std_err = found[, 2], df = found[, 3],
               llf = as.numeric(logLik(fit)))
  }, error = function(error) NULL)))
}
cat(cpu() - started, "\n")
write.csv(table, arguments[5], row.names = FALSE)
