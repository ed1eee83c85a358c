# Called by speed.py.  peers.R data NAME OUT.csv  |  peers.R lme4 IN.csv  |  peers.R glmmTMB IN.csv
# A fit prints its seconds and its log-likelihood.
args <- commandArgs(trailingOnly = TRUE)

timed <- function(fit, repeats) {
  seconds <- Inf
  for (i in seq_len(repeats)) seconds <- min(seconds, system.time(model <- fit())[["elapsed"]])
  # glmmTMB withholds logLik where its Hessian is not positive definite, as on the boundary.
  llf <- if (inherits(model, "glmmTMB")) -model$fit$objective else as.numeric(logLik(model))
  cat(seconds, format(llf, digits = 15), "\n")
}

if (args[1] == "data") {
  if (args[2] == "pbcseq") table <- survival::pbcseq else table <- get(data("YWC.data", package = "pan"))
  write.csv(table, args[3], row.names = FALSE)
} else if (args[1] == "lme4") {
  suppressMessages(library(lme4))
  table <- read.csv(args[2])
  timed(function() lmer(y1 ~ x1 + x2 + (1 + z1 | id), table, REML = FALSE), if (nrow(table) < 1e5) 5 else 1)
} else {
  suppressMessages(library(glmmTMB))
  table <- read.csv(args[2])
  table$resp <- factor(table$resp)
  table$row <- factor(table$row)
  # On the raw predictors, and with its default limits, glmmTMB stops far from the maximum.
  for (name in paste0("x", 1:4)) table[[name]] <- as.numeric(scale(table[[name]]))
  timed(function() {
    glmmTMB(value ~ 0 + resp + resp:(x1 + x2 + x3 + x4) + us(0 + resp + resp:x4 | id) + us(0 + resp | row),
            data = table, dispformula = ~0, control = glmmTMBControl(optCtrl = list(iter.max = 2000, eval.max = 3000)))
  }, 1)
}
