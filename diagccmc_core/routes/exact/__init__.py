"""The route that sums every diagram over dense amplitudes."""
