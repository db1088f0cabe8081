"""File jobs: plan them, run them on threads or a cluster, keep their state, report on them."""
