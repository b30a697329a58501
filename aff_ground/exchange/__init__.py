"""Files for other tools, and from them: CCSDS ephemerides, and recordings that viewers draw."""
