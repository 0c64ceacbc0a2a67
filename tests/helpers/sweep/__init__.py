"""Random jobs with up to two features each, against answers that were found another way."""
