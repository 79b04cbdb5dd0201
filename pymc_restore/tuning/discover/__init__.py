"""Find where the mass is: by climbs, and by a population tempered from the prior."""
