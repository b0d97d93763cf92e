MAX_UNFINISHED = 100
MAX_WORK = 2e10  # particles x individuals x observations: about a quarter of an hour
