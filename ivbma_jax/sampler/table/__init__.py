"""The sweep table of one regression, and the two schedules by which it is swept."""
