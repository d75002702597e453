"""What the values of a matrix are, and the counts behind them. It may import `columns`."""
