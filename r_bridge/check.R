# Lints the R code and runs R CMD check, with the tests. From the root: Rscript r_bridge/check.R

pkgload::load_all("r_bridge", quiet = TRUE) # so that lintr knows the package's own functions
lints <- c(
  lintr::lint_dir("r_bridge", pattern = "\\.R$"),
  lintr::lint_dir("vignettes", pattern = "\\.Rmd$")
)
invisible(lapply(lints, print))

package <- normalizePath("r_bridge")
setwd(tempdir())
Sys.setenv(`_R_CHECK_FORCE_SUGGESTS_` = "false") # Debian has no mirt
built <- tools::Rcmd(c("build", shQuote(package)))
checked <- tools::Rcmd(c("check", "--no-manual", Sys.glob("bjme_*.tar.gz")))
status <- grep("^Status", readLines("bjme.Rcheck/00check.log"), value = TRUE)
quit(status = length(lints) > 0 || built != 0 || checked != 0 || grepl("ERROR|WARNING", status))
