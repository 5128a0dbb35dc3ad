def write(runs, folder):
    return 1.0
