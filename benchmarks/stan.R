# Rscript stan.R PROGRAM COMPILED DATA DRAWS: four chains, with their CPU seconds printed last.
suppressMessages(library(rstan))
paths <- commandArgs(trailingOnly = TRUE)
if (!file.exists(paths[2])) saveRDS(stan_model(paths[1], boost_lib = "/usr/include"), paths[2])
model <- readRDS(paths[2])
data <- read_rdump(paths[3])
for (name in c("ends", "totals", "time", "area")) data[[name]] <- as.array(data[[name]])
invisible(sampling(model, data, chains = 1, iter = 2, refresh = 0))  # loads the compiled code
used <- system.time(fit <- suppressWarnings(sampling(model, data, refresh = 0, cores = 1, seed = 1)))
draws <- as.matrix(fit)
write.csv(draws[, colnames(draws) != "lp__"], paths[4], row.names = FALSE)
cat("\n", used[["user.self"]] + used[["sys.self"]], "\n")
