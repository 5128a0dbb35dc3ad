library(testthat)
library(pycountpanel)

test_check("pycountpanel")
