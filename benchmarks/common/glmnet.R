# Serves cv.glmnet to glmnet.py: one request on each line of standard input.
suppressMessages(library(glmnet))
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  request <- strsplit(line, "\t")[[1]]
  path <- request[1]
  sizes <- as.integer(request[2:4])
  n <- sizes[1]
  p <- sizes[3]
  input <- file(path, "rb")
  X <- matrix(readBin(input, "double", n * p), n)
  X_new <- matrix(readBin(input, "double", sizes[2] * p), sizes[2])
  is_cox <- request[7] == "cox"
  y <- readBin(input, "double", n * (1 + is_cox))
  if (is_cox) y <- cbind(time = y[1:n], status = y[-(1:n)])
  close(input)

  set.seed(as.integer(request[5]))
  warned <- character()
  invisible(gc())
  started <- Sys.time()
  fit <- withCallingHandlers(
    cv.glmnet(X, y, alpha = as.numeric(request[6]), family = request[7], nfolds = 5),
    warning = function(w) {
      warned <<- c(warned, gsub("\\s+", " ", conditionMessage(w)))
      invokeRestart("muffleWarning")
    }
  )
  seconds <- as.numeric(Sys.time() - started, units = "secs")
  predictions <- predict(fit, X_new, s = "lambda.min", type = "response")
  writeBin(c(seconds, fit$lambda.min, as.vector(predictions)), path)
  cat(paste(c("done", warned), collapse = "\t"), "\n", sep = "")
  flush(stdout())
}
