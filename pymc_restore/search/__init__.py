"""The one search for maxima. Start at `whole.py`."""
