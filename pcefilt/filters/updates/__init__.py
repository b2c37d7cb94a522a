"""One measurement: the linear, square-root, polynomial and Gauss-Newton updates."""
