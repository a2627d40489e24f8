def as_csit(csit, grid, max_delay, precision):
    return None
