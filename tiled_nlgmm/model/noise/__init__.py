"""What the noise is like, from the survey's samples: its level, its growth and its spectrum."""
