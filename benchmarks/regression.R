# Rscript regression.R FAMILY DRAWS < table.csv
# Imputes the pooled rows, by smcfcs or by jomo, and prints the completed tables one below the other.
arguments <- commandArgs(trailingOnly = TRUE)
family <- arguments[1]
draws <- as.integer(arguments[2])
table <- read.csv(file("stdin"))
set.seed(1)

with_jomo <- function() {
  long <- jomo::jomo(table[c("x", "c", "y")], clus = table["site"], nimp = draws, nburn = 50, nbetween = 10, output = 0)
  lapply(seq_len(draws), function(m) cbind(long[long$Imputation == m, c("x", "c", "y")], site = table$site))
}

with_smcfcs <- function() {
  library(survival)
  cox <- family == "cox"
  formula <- if (cox) "Surv(t, y) ~ x + c + site" else "y ~ x * c + site"
  table$site <- factor(table$site)
  # The site that lacks c has no mean of its own to estimate, so covariates are modelled without the site.
  predictors <- matrix(0, ncol(table), ncol(table))
  predictors[1, 2] <- predictors[2, 1] <- 1
  methods <- c("norm", "norm", rep("", ncol(table) - 2))
  smcfcs::smcfcs(table, if (cox) "coxph" else "logistic", formula, methods, predictors, m = draws, numit = 5)$impDatasets
}

chatter <- capture.output(tables <- suppressWarnings(if (family == "gaussian") with_jomo() else with_smcfcs()))
write.csv(do.call(rbind, tables), row.names = FALSE)
