"""The frozen result of tuning: its record, its public view and its formats."""
