library(testthat)
library(bjme)

test_check("bjme")
