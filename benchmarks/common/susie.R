# Serves susieR to fine_mapping.py, through the files of one folder.
library(susieR)
data(N3finemapping)
X <- N3finemapping$X
folder <- commandArgs(TRUE)[1]
if (!file.exists(file.path(folder, "y"))) {
  write.table(X, file.path(folder, "X"), row.names = FALSE, col.names = FALSE)
  quit()
}
y <- scan(file.path(folder, "y"), quiet = TRUE)
invisible(susie(X[, 1:20], y))
seconds <- system.time(fit <- susie(X, y))[["elapsed"]]
sets <- vapply(fit$sets$cs, function(set) paste(set - 1, collapse = " "), "")
writeLines(c(seconds, sets))
