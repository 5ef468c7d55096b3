# Rscript peers.R jomo|mice DRAWS < table.csv
# The table's first column is the group. Prints the CPU seconds, then the mean of the draws.
arguments <- commandArgs(trailingOnly = TRUE)
draws <- as.integer(arguments[2])
table <- read.csv(file("stdin"))
group <- as.integer(factor(table[[1]]))
numbers <- table[-1]
set.seed(1)

with_jomo <- function() {
  long <- jomo::jomo(numbers, clus = data.frame(group), nimp = draws, nburn = 500, nbetween = 50, output = 0)
  lapply(seq_len(draws), function(m) long[long$Imputation == m, names(numbers)])
}

with_mice <- function() {
  data <- cbind(group, numbers)
  predictors <- mice::make.predictorMatrix(data)
  predictors[-1, "group"] <- -2
  fit <- mice::mice(data, m = draws, method = "2l.pan", predictorMatrix = predictors, printFlag = FALSE)
  lapply(mice::complete(fit, "all"), `[`, names(numbers))
}

invisible(loadNamespace(arguments[1]))
impute <- switch(arguments[1], jomo = with_jomo, mice = with_mice)
chatter <- capture.output(time <- system.time(tables <- impute()))
cat(time[["user.self"]] + time[["sys.self"]], "\n")
write.csv(Reduce(`+`, tables) / draws, row.names = FALSE)
