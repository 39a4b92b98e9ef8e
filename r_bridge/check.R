# Lints the R code and runs R CMD check. `make test-r` runs the tests.
# From the root: Rscript r_bridge/check.R

pkgload::load_all("r_bridge", quiet = TRUE) # so that lintr knows the package's own functions
lints <- c(
  lintr::lint_dir("r_bridge", pattern = "\\.R$"),
  lintr::lint_dir("pybjme", pattern = "\\.R$"),
  lintr::lint_dir("vignettes", pattern = "\\.Rmd$")
)
invisible(lapply(lints, print))

package <- normalizePath("r_bridge")
setwd(tempdir())
Sys.setenv(`_R_CHECK_FORCE_SUGGESTS_` = "false") # Debian has no mirt
# CRAN's own database and the time server are not asked.
Sys.setenv(`_R_CHECK_CRAN_INCOMING_REMOTE_` = "false", `_R_CHECK_SYSTEM_CLOCK_` = "false")
# An empty repository keeps the check from going to the network.
dir.create("src/contrib", recursive = TRUE)
writeLines(character(), "src/contrib/PACKAGES")
dir.create("web/packages", recursive = TRUE)
saveRDS(cbind(Package = character(), Maintainer = character()), "web/packages/packages.rds")
Sys.setenv(R_CRAN_WEB = paste0("file://", getwd()))
writeLines(sprintf("options(repos = %s)", deparse(paste0("file://", getwd()))), "profile")
Sys.setenv(R_PROFILE_USER = normalizePath("profile"))
built <- tools::Rcmd(c("build", shQuote(package)))
flags <- c("--as-cran", "--no-manual", "--no-tests")
checked <- tools::Rcmd(c("check", flags, Sys.glob("bjme_*.tar.gz")))
status <- grep("^Status", readLines("bjme.Rcheck/00check.log"), value = TRUE)
quit(status = length(lints) > 0 || built != 0 || checked != 0 || grepl("ERROR|WARNING", status))
