"""Where a job runs: threads and clusters."""
