"""Turn what users pass, often PyMC objects, into what tuning and the processes take."""
