"""The entity and the period of each row, for lags and HAC sums."""
