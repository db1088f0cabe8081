"""What the user is shown before, during and after a job."""
