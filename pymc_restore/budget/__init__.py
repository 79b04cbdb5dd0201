"""What tuning may spend, and the numbers that steer it."""
