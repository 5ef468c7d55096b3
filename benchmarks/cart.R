# Rscript cart.R DRAWS < table.csv
# mice's CART draws. Columns named c… are categories. Prints the CPU seconds, then the completed tables.
table <- read.csv(file("stdin"))
categories <- startsWith(names(table), "c")
table[categories] <- lapply(table[categories], factor)
draws <- as.integer(commandArgs(trailingOnly = TRUE)[1])
time <- system.time(fit <- mice::mice(table, m = draws, method = "cart", seed = 1, printFlag = FALSE))
cat(time[["user.self"]], "\n")
write.csv(mice::complete(fit, "long")[names(table)], row.names = FALSE)
