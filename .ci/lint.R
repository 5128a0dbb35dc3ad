# .lintr turns off the check of object usage, which cannot follow source(). R CMD check does that
# job for the package.
lints <- unlist(lapply(c("r-bridge", "pycountpanel", "validation", ".ci"), function(folder) {
  files <- list.files(folder, "\\.R$", recursive = TRUE, full.names = TRUE)
  unlist(lapply(normalizePath(files), lintr::lint), recursive = FALSE)
}), recursive = FALSE)
for (lint in lints) print(lint)
quit(status = length(lints) > 0)
