"""One problem of `cellcache solve` per module, as a function `solve(problem, exact)`."""
