"""What a job keeps on disk so that it can be resumed, and the locks on it."""
