# Serves susieR to fine_mapping.py. Each line of standard input is answered by one line.
# "X" asks for the genotypes. Any other line is y, and gets the seconds, the sets and any messages.
library(susieR)
data(N3finemapping)
X <- N3finemapping$X
invisible(susie(X[, 1:20], X[, 1] + sin(seq_len(nrow(X)))))
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  if (line == "X") {
    answer <- apply(X, 1, paste, collapse = " ")
  } else {
    y <- scan(text = line, quiet = TRUE)
    said <- character()
    note <- function(condition) said <<- c(said, gsub("\\s+", " ", conditionMessage(condition)))
    seconds <- system.time(fit <- suppressWarnings(suppressMessages(
      withCallingHandlers(susie(X, y), warning = note, message = note)
    )))[["elapsed"]]
    sets <- vapply(fit$sets$cs, function(set) paste(set - 1, collapse = " "), "")
    answer <- c(seconds, paste(sets, collapse = ","), said)
  }
  writeLines(paste(answer, collapse = "\t"))
  flush(stdout())
}
